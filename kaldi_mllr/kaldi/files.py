"""Kaldi's extended file names: files, offsets, ``-`` and pipes. Output files appear whole."""

from __future__ import annotations

import contextlib
import gzip
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

from ..base.arguments import as_path
from ..base.locks import flush_to_disk
from ..base.shell import shell_command
from ..errors import KaldiMllrError
from .stream import Reader, Writer

T = TypeVar("T")
FileName = str | os.PathLike[str]
_OFFSET = re.compile(r"(.+):([0-9]{1,18})", re.DOTALL)
_DESCRIPTOR = re.compile(r"/dev/(std|fd/)|/proc/\w+/fd/")
_SIGPIPE = (-signal.SIGPIPE, 128 + signal.SIGPIPE)


def plain(path: FileName) -> str:
    """A name that cannot be taken for standard input or an output pipe."""
    name = os.fspath(path)
    return os.path.join(".", name) if name == "-" or name.startswith(("|", " ")) else name


def split_offset(name: str) -> tuple[str, int]:
    match = _OFFSET.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, 0)


def _failed(command: str, status: int) -> KaldiMllrError:
    return KaldiMllrError(
        f'the command "{command.strip()}" failed with status {status}.\n'
        "See its own message above, and run it alone to check it."
    )


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


class Input:
    """An open rxfilename. A file that starts like gzip is expanded."""

    def __init__(self, name: FileName) -> None:
        self.name = os.fspath(name)
        self.seekable = False
        self._process: subprocess.Popen[bytes] | None = None
        self._stack = contextlib.ExitStack()
        try:
            offset = self._open()
        except (OSError, ValueError) as error:
            self.close()
            cure = f"Check the name; relative paths start at {os.getcwd()}."
            if isinstance(error, IsADirectoryError):
                has_model = os.path.exists(model := os.path.join(self.name, "final.mdl"))
                cure = f"Give a file{f', such as {model}' if has_model else ''}."
            raise KaldiMllrError(f"cannot open {self.name}: {_reason(error)}.\n{cure}") from error
        self.reader = Reader(self._read, self.name, offset)

    def _open(self) -> int:
        self._file: Any
        if self.name in ("-", ""):
            self.name, self._file = "standard input", sys.stdin.buffer
            return 0
        if self.name.rstrip().endswith("|"):
            command = shell_command(self.name.rstrip()[:-1], stdout=subprocess.PIPE)
            self._process = self._stack.enter_context(command)
            self._file = self._process.stdout
            return 0
        path, offset = split_offset(self.name)
        self._file = self._stack.enter_context(open(path, "rb"))  # noqa: SIM115
        if offset:
            self._file.seek(offset)
        if self._file.peek(3)[:3] == b"\x1f\x8b\x08":
            self._file = self._stack.enter_context(gzip.GzipFile(fileobj=self._file))
        else:
            self.seekable = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
        return offset

    def _read(self, size: int) -> bytes:
        try:
            data: bytes = self._file.read1(size)
        except (OSError, EOFError, zlib.error) as error:
            raise self.reader.error(f"cannot read it ({_reason(error)})") from error
        if not data and self._process:
            status = self._process.wait()
            # "... | head" ends its producer with SIGPIPE, which is no failure.
            if status and status not in _SIGPIPE:
                raise _failed(self.name, status)
        return data

    def reader_at(self, offset: int) -> Reader:
        """A second reader of a seekable file, which leaves the first where it is."""
        position = offset

        def read(size: int) -> bytes:
            nonlocal position
            try:
                data = os.pread(self._file.fileno(), size, position)
            except OSError as error:
                raise self.reader.error(f"cannot read it ({_reason(error)})") from error
            position += len(data)
            return data

        return Reader(read, self.name, offset)

    def finish(self) -> None:
        """Let a command run to its end, so that a late failure is seen."""
        while self._process and self._read(1 << 20):
            pass

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Input:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@contextlib.contextmanager
def _to_command(command: str) -> Iterator[IO[bytes]]:
    with shell_command(command, stdin=subprocess.PIPE) as process:
        assert process.stdin
        yield process.stdin
        process.stdin.close()
        if status := process.wait():
            raise _failed(command, status)


@contextlib.contextmanager
def _to_file(name: str) -> Iterator[IO[bytes]]:
    if _DESCRIPTOR.match(name) or (os.path.exists(name) and not os.path.isfile(name)):
        with open(name, "ab") as device:
            yield device
        return
    # Kaldi's recipes link to files on other disks: replace the target, not the link.
    final = Path(name).resolve()
    with tempfile.TemporaryDirectory(".tmp", ".", final.parent) as folder:
        with open(partial := Path(folder, final.name), "wb") as file:
            yield file
        flush_to_disk(partial)
        with contextlib.suppress(OSError):
            shutil.copymode(final, partial)
        partial.replace(final)


@contextlib.contextmanager
def _to_stdout() -> Iterator[IO[bytes]]:
    yield sys.stdout.buffer
    sys.stdout.buffer.flush()


@contextlib.contextmanager
def open_output(name: FileName) -> Iterator[Callable[[bytes], None]]:
    """Open a wxfilename and yield a function that writes to it.

    A file takes its name only when the block ends without an error.
    """
    name = os.fspath(name)
    if name in ("-", ""):
        name, target = "standard output", _to_stdout()
    elif name.lstrip().startswith("|"):
        target = _to_command(name.lstrip()[1:])
    elif name != name.strip() or "|" in os.path.basename(name) or " |" in name:
        raise KaldiMllrError(
            f'"{name}" is not a name to write to: it has a | in it, or a space at one end.\n'
            'An output pipe is "| command".'
        )
    else:
        target = _to_file(name)

    def failure(error: OSError) -> KaldiMllrError:
        cure = "Check that its folder exists, can be written to and has free space."
        if isinstance(error, BrokenPipeError):
            cure = "The program that reads it stopped early: see its own message."
        return KaldiMllrError(f"cannot write {name}: {_reason(error)}.\n{cure}")

    def write(data: bytes) -> None:
        try:
            file.write(data)
            file.flush()
        except OSError as error:
            raise failure(error) from error

    try:
        with target as file:
            yield write
    except OSError as error:
        raise failure(error) from error


def read_object(name: FileName, read: Callable[[Reader], T], kind: str) -> T:
    with Input(as_path(name, "name")) as source:
        source.reader.kind = kind
        if not source.reader.peek(1):
            raise source.reader.error("it is empty")
        source.reader.start()
        value = read(source.reader)
        source.finish()
        return value


def scratch_folder(owner: object) -> Path:
    """A temporary folder that lasts as long as its ``owner``, and no longer than this process."""
    process = os.getpid()

    def remove() -> None:
        # A forked process shares it.
        if os.getpid() == process:
            shutil.rmtree(folder, ignore_errors=True)

    folder = Path(tempfile.mkdtemp(prefix="kaldi-mllr."))
    weakref.finalize(owner, remove)
    return folder


def write_bytes(name: FileName, data: bytes) -> None:
    with open_output(name) as write:
        write(data)


def write_object(
    name: FileName, write: Callable[[Writer, T], None], value: T, binary: bool = True
) -> None:
    writer = Writer(bool(binary))
    write(writer, value)
    write_bytes(as_path(name, "name"), writer.value())
