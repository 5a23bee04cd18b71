"""The record of what we wrote into a folder. Any other file there, or any edit, is the user's."""

import hashlib
import logging
import os
import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

log = logging.getLogger(__name__)
RECORD, _VERSION, KEPT = ".written", "1", "kept"
# These have a record of their own, since people copy the folder away to correct it.
_TEXTGRIDS = Path("textgrids")


def digest(path: Path) -> str:
    """Of a file's bytes, of where a link leads, or of nothing for a folder."""
    hashed = hashlib.sha256(os.fsencode(os.readlink(path)) if path.is_symlink() else b"")
    if path.is_file() and not path.is_symlink():
        with open(path, "rb") as file:
            while block := file.read(1 << 20):
                hashed.update(block)
    return hashed.hexdigest()


def _key(name: Path) -> str:
    return re.sub(r"\s", lambda blank: f"%{ord(blank[0]):02X}", name.as_posix())


def _read(folder: Path) -> dict[str, str]:
    if (folder.is_symlink() and folder.name == _TEXTGRIDS.name) or not (folder / RECORD).is_file():
        return {}
    lines = (folder / RECORD).read_text("utf-8", "surrogateescape").split("\n")
    record = dict(line.partition(" ")[::2] for line in lines if line)
    return record if record.pop("version", _VERSION) == _VERSION else {}


class Written:
    """Each file's name within ``folder``, with its digest as it was written, and any origin: what
    it was made from."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        inner = {f"{_TEXTGRIDS}/{key}": value for key, value in _read(folder / _TEXTGRIDS).items()}
        self._digests = _read(folder) | inner

    def names(self) -> list[Path]:
        """Those that are still there."""
        names = (Path(key.replace("%20", " ")) for key in self._digests)
        return [name for name in names if os.path.lexists(self._folder / name)]

    def __contains__(self, name: Path) -> bool:
        return _key(name) in self._digests

    def is_ours(self, name: Path) -> bool:
        path, recorded = self._folder / name, self._digests.get(_key(name), "").partition(" ")[0]
        return name in self and os.path.lexists(path) and recorded == digest(path)

    def origin(self, name: Path) -> str:
        return self._digests.get(_key(name), "").partition(" ")[2]

    def keep(self, name: Path, why: str = "is not as we wrote it") -> None:
        """A copy, where Kaldi's patterns such as ``lat.*.gz`` do not find it."""
        path = self._folder / name
        tag = digest(path)[:6]
        kept = self._folder / KEPT / name.with_name(f"{name.stem}.{tag}{name.suffix}")
        if name.suffix == ".TextGrid" and not self.is_ours(name):
            kept, why = path.with_suffix(f".edited-{tag}.TextGrid"), "was edited"
        kept.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir() and not path.is_symlink():
            shutil.copytree(path, kept, symlinks=True, dirs_exist_ok=True)
        elif not os.path.lexists(kept) or digest(kept) != digest(path):
            shutil.copy2(path, kept, follow_symlinks=False)
        log.warning("%s %s, so it is kept as %s", path, why, kept)

    def update(self, source: Path, written: Mapping[Path, str], gone: Iterable[Path] = ()) -> None:
        """The files that are ``written``, each with its origin, now lie in ``source``."""
        for name in gone:
            self._digests.pop(_key(name), None)
        self._digests |= {
            _key(name): f"{digest(source / name)} {origin}".strip()
            for name, origin in written.items()
        }
        lines: dict[Path, list[str]] = {Path(): []}
        for key, value in sorted(self._digests.items()):
            home = _TEXTGRIDS if key.startswith(f"{_TEXTGRIDS}/") else Path()
            lines.setdefault(home, []).append(f"{key.removeprefix(f'{home}/')} {value}\n")
        for home, own in lines.items():
            (self._folder / home).mkdir(exist_ok=True)
            text = "".join([f"version {_VERSION}\n", *own])
            (self._folder / home / RECORD).write_text(text, "utf-8", "surrogateescape")


def unedited(top: Path, paths: Iterable[Path]) -> set[Path]:
    """Those of the ``paths`` that are as we wrote them, by any record in ``top`` or below it."""
    records = {record.parent: Written(record.parent) for record in top.rglob(RECORD)}
    return {
        path
        for path in paths
        if any(records[up].is_ours(path.relative_to(up)) for up in path.parents if up in records)
    }
