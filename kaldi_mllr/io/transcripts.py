"""CTM lines, and the folder of TextGrids, which people edit."""

from __future__ import annotations

import csv
import hashlib
import io
import logging
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..speaker.transcript import Interval, WordRow
from .files import plain
from .stream import encode
from .text import read_keyed, write_lines
from .textgrid import as_text

log = logging.getLogger(__name__)
# Each TextGrid's name and SHA-256, as it was written. Without it, all count as edited.
_RECORD, _RECORD_VERSION = ".written", "1"


def ctm_lines(key: str, channel: int, intervals: Iterable[Interval]) -> bytes:
    """To the millisecond, and rounded so that neighbours still meet."""
    spans = ((label, round(start, 3), round(end, 3)) for label, start, end in intervals)
    return encode(
        "".join(f"{key} {channel} {a:.3f} {b - a:.3f} {label}\n" for label, a, b in spans)
    )


def textgrid_name(key: str) -> str:
    """Whatever the key holds, it names one file inside the folder."""
    name = re.sub(r"[/\\%]|^\.", lambda match: f"%{ord(match[0]):02X}", key)
    if len(encode(name)) > 200:
        name = name[:40] + hashlib.sha256(encode(key)).hexdigest()[:16]
    return f"{name}.TextGrid"


def _digests(folder: Path) -> dict[str, str]:
    paths = sorted(folder.glob("*.TextGrid"))
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def _read_record(path: Path) -> dict[str, str]:
    record = read_keyed(plain(path)) if path.is_file() else {}
    return record if record.pop("version", _RECORD_VERSION) == _RECORD_VERSION else {}


def renew_textgrids(old: Path, new: Path) -> list[Path]:
    """Before ``new`` replaces ``old``. Returns those that we wrote and no longer do.

    People correct TextGrids by hand, so one that is not as we wrote it is kept under another name.
    """
    written = _read_record(old / _RECORD)
    found, made = ({} if old.is_symlink() else _digests(old)), _digests(new)
    for name in found.keys() & made.keys():
        if found[name] not in (written.get(name), made[name]):
            kept = f"{name.removesuffix('.TextGrid')}.edited-{found[name][:6]}.TextGrid"
            shutil.copyfile(old / name, new / kept)
            log.warning("%s was edited, so it is kept as %s", old / name, kept)
    write_lines(new / _RECORD, {"version": _RECORD_VERSION} | made, sort=False)
    return [old / name for name in found.keys() - made.keys() if found[name] == written.get(name)]


FIT_HEAD = ("recording", "speaker", "start", "end", "utterance", "verdict", "misfit")
WORDS_HEAD = ("recording", "speaker", "start", "end", "word", "written", "confidence")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def as_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. After an apostrophe it is text."""
    return f"'{text}" if text.startswith(_FORMULA) else text


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell.startswith(_FORMULA, 1) else cell


def csv_lines(rows: Iterable[Sequence[str]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return as_text(text.getvalue()).encode()


def word_lines(recording: str, speaker: str, rows: Iterable[WordRow]) -> bytes:
    """For ``words.csv``."""
    return csv_lines(
        [
            *map(as_cell, (recording, speaker)),
            *("" if time is None else f"{time:.3f}" for time in (row.start, row.end)),
            *map(as_cell, (row.word, row.written)),
            f"{row.confidence:.3f}",
        ]
        for row in rows
    )
