"""Running Kaldi's programs from a job, and the tables that pass between them."""

import contextlib
import gzip
import logging
import os
import shlex
import shutil
import subprocess
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from ..base.arrays import Array
from ..errors import KaldiMllrError
from ..kaldi.files import plain
from ..kaldi.job_tables import job_files
from ..kaldi.matrix import matrix_parts
from ..kaldi.stream import Writer, encode
from ..kaldi.tables import Format, open_table
from ..kaldi.text import read_keyed, write_lines

log = logging.getLogger(__name__)
T = TypeVar("T")
# Takes a key, the matrix's shape, and its rows in blocks.
Feed = Callable[[str, tuple[int, int], Iterable[Array]], None]
# Kaldi's programs end with 1 if no utterance succeeded, which the scripts find out for themselves.
_SOUND_STATUSES = (0, 1)
_PIPE_BYTES = 1 << 20
# Or glibc returns a decoder's memory to the system after each utterance, and faults it in again.
_MEMORY_SETTINGS = {"MALLOC_TOP_PAD_": str(32 << 20)}


@contextlib.contextmanager
def _running(words: Iterable[object], **streams: Any) -> Iterator[subprocess.Popen[bytes]]:
    log.debug("%s", shlex.join(command := [*map(str, words)]))
    with (
        contextlib.suppress(BrokenPipeError),
        subprocess.Popen(
            command, pipesize=_PIPE_BYTES, env=_MEMORY_SETTINGS | dict(os.environ), **streams
        ) as process,
    ):
        yield process
    if process.wait() not in _SOUND_STATUSES:
        raise KaldiMllrError(
            f"{command[0]} failed with status {process.returncode}.\nIts own message says why."
        )


def run(*words: object) -> None:
    with _running(words):
        pass


def output_of(*words: object) -> bytes:
    with _running(words, stdout=subprocess.PIPE) as process:
        return process.communicate()[0]


@contextlib.contextmanager
def feeding(*words: object) -> Iterator[Feed]:
    """A program that reads matrices from ``ark:-``."""
    with _running(words, stdin=subprocess.PIPE) as process:

        def feed(key: str, shape: tuple[int, int], blocks: Iterable[Array]) -> None:
            assert process.stdin
            process.stdin.write(encode(key) + b" ")
            process.stdin.writelines(matrix_parts(Writer(True), (shape, blocks)))

        yield feed


class Table:
    """The latest entry of each key, in archives that Kaldi's programs write into ``folder``.

    ``copier`` is the program that copies such entries. ``newest`` are the keys last written.
    """

    def __init__(self, folder: Path, name: str, copier: str = "") -> None:
        self._stem, self._copier, self._count = folder / name, copier, 0
        self.places: dict[str, str] = {}
        self.newest: list[str] = []

    def rspecifier(self, keys: Iterable[str]) -> str:
        """Of those ``keys`` that it has, in their order. It holds until the next one is made."""
        lines = {key: self.places[key] for key in keys if key in self.places}
        write_lines(script := Path(f"{self._stem}.scp"), lines, sort=False)
        return f"scp:{script}"

    @contextlib.contextmanager
    def renewed(self) -> Iterator[str]:
        """A wspecifier. What is written there takes the place of the earlier entries."""
        self._count += 1
        stem = f"{self._stem}.{self._count}"
        yield f"ark,scp:{stem}.ark,{stem}.scp"
        new = read_keyed(plain(f"{stem}.scp"))
        self.places, self.newest = self.places | new, list(new)

    def read(self, keys: Iterable[str], form: Format[T]) -> Iterator[tuple[str, T]]:
        if places := {key: self.places[key] for key in keys if key in self.places}:
            with open_table(f"scp:{self._stem.name}", form, places=places) as table:
                yield from table

    def unpack(self, folder: Path, pattern: str, job: int, keys: Collection[str]) -> None:
        """The entries of ``keys`` from a folder of any number of jobs, this job's file first."""
        own = folder / pattern.format(job)
        for path in sorted(job_files(folder, pattern), key=lambda path: path != own):
            if self.places.keys() >= {*keys}:
                break
            with (
                self.renewed() as out,
                _running([self._copier, "ark:-", out], stdin=subprocess.PIPE) as process,
                _unzipped(path) as source,
            ):
                assert process.stdin
                shutil.copyfileobj(source, process.stdin)
        self.places = {key: self.places[key] for key in keys if key in self.places}
        self.newest = list(self.places)

    def save(self, path: Path, *program: object, level: int = 6) -> None:
        """All entries in Kaldi's order and gzipped, through the copier or another ``program``."""
        words = [*(program or [self._copier]), self.rspecifier(sorted(self.places, key=encode))]
        with (
            _running([*words, "ark:-"], stdout=subprocess.PIPE) as process,
            gzip.GzipFile(path, "wb", level, mtime=0) as file,
        ):
            assert process.stdout
            shutil.copyfileobj(process.stdout, file)


@contextlib.contextmanager
def _unzipped(path: Path) -> Iterator[gzip.GzipFile]:
    try:
        with gzip.GzipFile(path) as file:
            yield file
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise KaldiMllrError(
            f"{path} is damaged: {error}.\nRun the step that wrote it again."
        ) from error
