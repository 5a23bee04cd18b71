"""An output folder: one run owns it, and publishes its result in one step."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import shutil
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..base.signals import finally_run, signals_held
from ..errors import KaldiMllrError
from .locks import flush_to_disk, lock_or_warn

log = logging.getLogger(__name__)
_LOCK, _UNFINISHED, _FINISHED, _STALE = ".running", ".unfinished", ".finished", ".stale.json"


def visible_names(folder: Path) -> set[str]:
    return {path.name for path in folder.glob("[!.]*")}


def _refuse(folder: Path, mark: Path) -> KaldiMllrError:
    who = "another run"
    with contextlib.suppress(FileNotFoundError):
        who = mark.read_text(errors="replace") or who
    return KaldiMllrError(
        f"{folder} is being written by {who}.\nWait for that run, stop it, or give another folder."
    )


def _complete(folder: Path) -> None:
    """Moves a finished result into its place. It can be done again after a kill at any point."""
    finished = folder / _FINISHED
    if (finished / _STALE).exists():
        record = json.loads((finished / _STALE).read_bytes())
        for path in (folder / name for name in record["stale"]):
            if path.resolve().parent.is_relative_to(folder.resolve()) or path.parent == folder:
                path.unlink(missing_ok=True)
                with contextlib.suppress(OSError):
                    os.removedirs(path.parent)
        (finished / _STALE).unlink()
    for path in sorted(finished.rglob("*")):
        target = folder / path.relative_to(finished)
        if not path.is_dir():
            # The folder of logs may be a link to another disk.
            shutil.move(path, target)
            continue
        if target.is_symlink() and target.name != "log":
            target.unlink()
        target.mkdir(exist_ok=True)
    shutil.rmtree(finished)
    flush_to_disk(folder)


class OutDir(contextlib.ExitStack):
    """Owns ``path`` within its block, and first clears up after a run that was killed.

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
                if file := lock_or_warn(mark):
                    stack.enter_context(file)
                    stack.enter_context(finally_run(lambda: self._release(mark, made)))
                    file.truncate(0)
                    os.write(
                        file.fileno(), f"process {os.getpid()} on {socket.gethostname()}".encode()
                    )
                else:
                    raise _refuse(folder, mark)
            self._recover()
            self._earlier = {path: path.lstat() for path in folder.glob("[!.]*") if not self._part}
            self.push(stack.pop_all())
        return self

    @staticmethod
    def _release(mark: Path, made: list[Path]) -> None:
        with contextlib.suppress(OSError):
            mark.unlink()
            for folder in made:
                folder.rmdir()

    def _recover(self) -> None:
        if self._part:
            return
        for left in self.path.glob(f"{_UNFINISHED}*"):
            shutil.rmtree(left, ignore_errors=True)
        if (self.path / _FINISHED).is_dir():
            with signals_held():
                _complete(self.path)

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """A folder to write the result in. Unless that is published, it is removed."""
        folder = self.path / _UNFINISHED
        with finally_run(lambda: shutil.rmtree(folder, ignore_errors=True)):
            folder.mkdir()
            yield folder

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
        (staged / _STALE).write_text(json.dumps({"stale": stale}))
        for path in (staged, *staged.rglob("*")):
            if not path.is_symlink():
                flush_to_disk(path)
        with signals_held():
            # From here on the result is whole, and only has to be moved.
            shutil.move(staged, self.path / _FINISHED)
            _complete(self.path)

    def publish_over(self, staged: Path, *patterns: str) -> None:
        """The same, in place of the earlier files that match."""
        earlier = (path for pattern in patterns for path in self.path.glob(pattern))
        self.publish(staged, [str(p.relative_to(self.path)) for p in earlier if not p.is_dir()])
