"""Kaldi's extended file names: files, offsets, ``-`` and pipes. Output files appear whole."""

from __future__ import annotations

import contextlib
import gzip
import os
import re
import secrets
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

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


@contextlib.contextmanager
def _command(command: str, **streams: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Run a shell command that does not outlive the block, or this process if it is killed."""
    watched, lifeline = os.pipe()
    # The watcher kills the command's process group if the lifeline closes without a word.
    watcher = f"( (read -r _ <&{watched} || kill -KILL 0) >/dev/null 2>&1 & )\n"
    # With pipefail a failure anywhere in the command is seen, not only in its last part.
    shell = ["bash", "-o", "pipefail", "-c"]
    try:
        process = subprocess.Popen(
            [*shell, watcher + command], start_new_session=True, pass_fds=[watched], **streams
        )
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            os.write(lifeline, b"\n")
            for stream in filter(None, (process.stdin, process.stdout)):
                with contextlib.suppress(OSError):
                    stream.close()
    finally:
        os.close(watched)
        os.close(lifeline)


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
            raise KaldiMllrError(f"cannot open {self.name}: {_reason(error)}.\n{cure}") from None
        self.reader = Reader(self._read, self.name, offset)

    def _open(self) -> int:
        self._file: Any
        if self.name in ("-", ""):
            self.name, self._file = "standard input", sys.stdin.buffer
            return 0
        if self.name.rstrip().endswith("|"):
            command = _command(self.name.rstrip()[:-1], stdout=subprocess.PIPE)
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
            raise self.reader.error(f"cannot read it ({_reason(error)})") from None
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
                raise reader.error(f"cannot read it ({_reason(error)})") from None
            position += len(data)
            return data

        reader = Reader(read, self.name, offset)
        return reader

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
    with _command(command, stdin=subprocess.PIPE) as process:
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
    final = os.path.realpath(name)
    folder, base = os.path.split(final)
    partial = os.path.join(folder, f".{base[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(partial, "xb") as file:
            yield file
        with contextlib.suppress(OSError):
            shutil.copymode(final, partial)
        os.replace(partial, final)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(partial)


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
            raise failure(error) from None

    try:
        with target as file:
            yield write
    except OSError as error:
        raise failure(error) from None


def read_object(name: FileName, read: Callable[[Reader], T], kind: str) -> T:
    with Input(name) as source:
        source.reader.kind = kind
        if not source.reader.peek(1):
            raise source.reader.error("it is empty")
        source.reader.start()
        value = read(source.reader)
        source.finish()
        return value


@contextlib.contextmanager
def staged_folder(folder: Path, optional: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a folder to write in. Its files replace those of ``folder`` once all are whole.

    The ``optional`` files of an earlier run that were not written again are then removed.
    """
    earlier = {path: path.stat() for name in optional if (path := folder / name).exists()}
    made = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=".unfinished.", dir=folder))
    try:
        yield staging
        for path in sorted(staging.rglob("*")):
            target = folder / path.relative_to(staging)
            if path.is_dir():
                if target.is_symlink():
                    target.unlink()
                target.mkdir(exist_ok=True)
            else:
                os.replace(path, target)
        for path, before in earlier.items():
            if path.exists() and os.path.samestat(before, path.stat()):
                path.unlink()
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        if made and not any(folder.iterdir()):
            folder.rmdir()


def write_bytes(name: FileName, data: bytes) -> None:
    with open_output(name) as write:
        write(data)


def write_object(
    name: FileName, write: Callable[[Writer, T], None], value: T, binary: bool = True
) -> None:
    writer = Writer(binary)
    write(writer, value)
    write_bytes(name, writer.value())
