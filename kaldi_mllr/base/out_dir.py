"""An output folder: one run owns it, and publishes its result in one step."""

from __future__ import annotations

import contextlib
import os
import shutil
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import KaldiMllrError
from .locks import flush_to_disk, locked
from .signals import signals_held

_LOCK, _UNFINISHED = ".running", ".unfinished"


def visible_names(folder: Path) -> set[str]:
    return {path.name for path in folder.glob("[!.]*")}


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
            raise KaldiMllrError(
                f"{folder} is not a folder.\nGive a folder of its own for the output."
            )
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
        with contextlib.suppress(OSError):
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

    def _is_new(self, staged: Path, name: str) -> bool:
        """An option can send a file straight into the folder."""
        if (path := self.path / name).parent != self.path or not os.path.lexists(path):
            return os.path.lexists(staged / name)
        is_earlier = path in self._earlier and os.path.samestat(path.lstat(), self._earlier[path])
        return os.path.lexists(staged / name) or not is_earlier

    def publish(self, staged: Path, replaced: Iterable[str] = ()) -> None:
        """The files of ``staged`` take their places. Earlier files that are named in ``replaced``
        and were not written again are removed."""
        stale = [name for name in replaced if not self._is_new(staged, name)]
        new = sorted(staged.rglob("*"))
        for path in (path for path in new if not path.is_symlink()):
            flush_to_disk(path)
        with signals_held():
            for path in (self.path / name for name in stale):
                if path.parent.resolve().is_relative_to(self.path.resolve()):
                    path.unlink(missing_ok=True)
                    with contextlib.suppress(OSError):
                        os.removedirs(path.parent)
            for path in new:
                target = self.path / path.relative_to(staged)
                if not path.is_dir():
                    # The folder of logs may be a link to another disk.
                    shutil.move(path, target)
                    continue
                if target.is_symlink() and target.name != "log":
                    target.unlink()
                target.mkdir(exist_ok=True)
            flush_to_disk(self.path)

    def publish_over(self, staged: Path, *patterns: str) -> None:
        """The same, in place of the earlier files that match."""
        earlier = (path for pattern in patterns for path in self.path.glob(pattern))
        self.publish(staged, [str(p.relative_to(self.path)) for p in earlier if not p.is_dir()])
