"""An output folder: one run owns it, and publishes its result in one step.

We replace or remove only what we wrote, and only if it is still as we wrote it. Anything else that
is in the way is kept under another name.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import socket
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

from ..errors import KaldiMllrError
from .locks import flush_to_disk, locked
from .signals import signals_held
from .written import RECORD, Written, digest

_LOCK, _UNFINISHED = ".running", ".unfinished"
OWN_FOLDER = "Give a folder of its own for the output."


def check_apart(out: Path, *inputs: Path | str | None) -> None:
    for path in map(Path, filter(None, inputs)):
        if out.resolve() == path.resolve() or (
            out.exists() and path.exists() and out.samefile(path)
        ):
            raise KaldiMllrError(f"{out} is one of the inputs.\n{OWN_FOLDER}")


def holds_others(folder: Path, mark: str) -> bool:
    """Whether it has files, though that ``mark`` of our step is neither there nor on its way."""
    names = {path.name for path in folder.glob("[!.]*")} - {"log"}
    return bool(names) and mark not in names and Path(mark) not in Written(folder)


def _owner(mark: Path) -> str:
    with contextlib.suppress(FileNotFoundError):
        return mark.read_text(errors="replace")
    return ""


class OutDir(contextlib.ExitStack):
    """Owns ``path`` within its block.

    Runs that write different files into one folder each own only their ``part`` of it.
    """

    def __init__(self, path: Path, part: str = "") -> None:
        super().__init__()
        self.path, self._part = path, part

    def __enter__(self) -> OutDir:
        folder, mark = self.path, self.path / ".".join(filter(None, (_LOCK, self._part)))
        if folder.exists() and not folder.is_dir():
            raise KaldiMllrError(f"{folder} is not a folder.\n{OWN_FOLDER}")
        with contextlib.ExitStack() as stack:
            with signals_held():
                made = [parent for parent in (folder, *folder.parents) if not parent.exists()]
                folder.mkdir(parents=True, exist_ok=True)
                try:
                    stack.enter_context(locked(mark))
                except BlockingIOError as error:
                    raise KaldiMllrError(
                        f"{folder} is being written by {_owner(mark) or 'another run'}.\n"
                        "Wait for that run, stop it, or give another folder."
                    ) from error
                stack.callback(self._release, mark, made)
            with contextlib.suppress(OSError):
                mark.write_text(f"process {os.getpid()} on {socket.gethostname()}")
            self._earlier = {path: path.lstat() for path in folder.glob("[!.]*") if not self._part}
            self.push(stack.pop_all())
        return self

    @staticmethod
    def _release(mark: Path, made: list[Path]) -> None:
        with signals_held(), contextlib.suppress(OSError):
            mark.unlink()
            for folder in made:
                folder.rmdir()

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """A folder to write the result in. Unless that is published, it is removed."""
        folder = self.path / _UNFINISHED
        # What a killed run left.
        shutil.rmtree(folder, ignore_errors=True)
        try:
            folder.mkdir()
            yield folder
        except OSError as error:
            if error.filename or not error.errno:
                raise
            raise KaldiMllrError(
                f"cannot write into {self.path}: {error.strerror}.\nCheck that it has free space."
            ) from error
        finally:
            with signals_held():
                shutil.rmtree(folder, ignore_errors=True)

    def _matches(self, patterns: Collection[str]) -> set[Path]:
        paths = (path for pattern in patterns for path in self.path.glob(pattern))
        return {p.relative_to(self.path) for p in paths if not p.is_dir() and p.name != RECORD}

    def _is_earlier(self, name: Path) -> bool:
        """It is inside the folder, and is no file that an option has just sent there."""
        path = self.path / name
        if path.parent == self.path:
            return path in self._earlier and os.path.samestat(path.lstat(), self._earlier[path])
        return path.parent.resolve().is_relative_to(self.path.resolve())

    def publish(
        self,
        staged: Path,
        *outdated: str,
        lasts: Callable[[Path], bool] = lambda _: False,
        origins: Mapping[Path, str] | None = None,
    ) -> None:
        """The files of ``staged`` take their places.

        What we wrote before goes, unless it ``lasts``. So do the files that match the patterns
        ``outdated``, which others made of the earlier result. A file with one of the ``origins`` is
        replaced only by one of the same.
        """
        record, new = Written(self.path), sorted(p.relative_to(staged) for p in staged.rglob("*"))
        files = {n: (origins or {}).get(n, "") for n in new if not (staged / n).is_dir()}
        earlier = {name for name in {*record.names(), *self._matches(outdated)} if not lasts(name)}
        gone = sorted(filter(self._is_earlier, earlier - {*new}))
        for name in (name for name in files if not (staged / name).is_symlink()):
            flush_to_disk(staged / name)
        with signals_held():
            for name in gone:
                self._clear(record, name)
                with contextlib.suppress(OSError):
                    os.removedirs((self.path / name).parent)
            for name in new:
                self._make_way(record, name, staged / name, files.get(name, ""))
            # Before the move, so that after a kill all that is in place is known as ours.
            record.update(staged, files, gone)
            for name in files:
                # The folder of logs may be a link to another disk.
                shutil.move(staged / name, self.path / name)
            flush_to_disk(self.path)

    def _clear(self, record: Written, name: Path) -> None:
        if not record.is_ours(name):
            record.keep(name)
        if (path := self.path / name).is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()

    def _make_way(self, record: Written, name: Path, new: Path, origin: str) -> None:
        old = self.path / name
        is_link = old.is_symlink() and old.name != "log"
        if os.path.lexists(old) and (is_link or old.is_dir() != new.is_dir()):
            self._clear(record, name)
        if new.is_dir():
            old.mkdir(exist_ok=True)
        elif old.exists():
            # An edit is kept even if we now write the same, so that it is still known as one.
            if not record.is_ours(name) and (name in record or digest(old) != digest(new)):
                record.keep(name)
            elif origin != record.origin(name) and digest(old) != digest(new):
                record.keep(name, "may be of another recording")
            shutil.copymode(old, new)

    @contextlib.contextmanager
    def rewriting(self, *patterns: str) -> Iterator[None]:
        """For the files that match, which are written in their places during the block."""
        record = Written(self.path)
        for name in sorted(self._matches(patterns)):
            if not record.is_ours(name):
                record.keep(name)
        try:
            yield
        finally:
            if names := self._matches(patterns):
                Written(self.path).update(self.path, dict.fromkeys(names, ""))
