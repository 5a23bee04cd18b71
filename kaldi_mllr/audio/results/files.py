"""CTM lines, and the folder of TextGrids, which people edit."""

import csv
import hashlib
import io
import logging
import re
import shutil
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...kaldi.files import plain
from ...kaldi.stream import encode
from ...kaldi.text import read_keyed, write_lines
from ..corpus.layouts.segment import is_pause
from .textgrid import as_text
from .transcript import Interval, Transcript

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


def _digests(folder: Path) -> dict[Path, str]:
    paths = sorted(path for path in folder.rglob("*.TextGrid") if path.is_file())
    return {p.relative_to(folder): hashlib.sha256(p.read_bytes()).hexdigest() for p in paths}


def _record_key(name: Path) -> str:
    return re.sub(r"\s", lambda blank: f"%{ord(blank[0]):02X}", name.as_posix())


def _read_record(path: Path) -> dict[str, str]:
    record = read_keyed(plain(path)) if path.is_file() else {}
    return record if record.pop("version", _RECORD_VERSION) == _RECORD_VERSION else {}


def _unedited(folder: Path, digests: dict[Path, str]) -> set[Path]:
    record = _read_record(folder / _RECORD)
    return {folder / n for n, digest in digests.items() if record.get(_record_key(n)) == digest}


def unedited_textgrids(top: Path) -> set[Path]:
    """Those that are as we wrote them, if this is our folder of TextGrids or lies above it."""
    folders = (record.parent for record in top.rglob(_RECORD))
    return {path for folder in folders for path in _unedited(folder, _digests(folder))}


def renew_textgrids(old: Path, new: Path) -> list[Path]:
    """Before ``new`` replaces ``old``. Returns those that we wrote and no longer do.

    People correct TextGrids by hand, so one that is not as we wrote it is kept under another name.
    """
    earlier, made = ({} if old.is_symlink() else _digests(old)), _digests(new)
    unedited = _unedited(old, earlier)
    for name in sorted(earlier.keys() & made.keys()):
        # Even if we now write the same: the next run must still know it as an edit.
        if old / name not in unedited and (earlier[name] != made[name] or (old / _RECORD).exists()):
            kept = name.with_suffix(f".edited-{earlier[name][:6]}.TextGrid")
            shutil.copy2(old / name, new / kept)
            log.warning(
                "%s was edited, so it is kept as %s, where --corrected=%s finds it",
                *(old / name, kept.name, old),
            )
    record = {_record_key(name): digest for name, digest in made.items()}
    write_lines(new / _RECORD, {"version": _RECORD_VERSION} | record, sort=False)
    return [path for path in unedited if path.relative_to(old) not in made]


FIT_HEAD = ("recording", "speaker", "start", "end", "utterance", "verdict", "misfit")
WORDS_HEAD = ("recording", "speaker", "start", "end", "word", "written", "confidence")
PHONES_HEAD = ("recording", "speaker", "start", "end", "phone", "word", "word_start")
CORRECTIONS_HEAD = ("phone", "boundaries", "before_ms", "after_ms")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def as_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. After an apostrophe it is text."""
    return f"'{text}" if text.startswith(_FORMULA) else text


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell.startswith(_FORMULA, 1) else cell


def csv_lines(rows: Iterable[Sequence[str]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return as_text(text.getvalue()).encode()


def word_lines(recording: str, speaker: str, transcript: Transcript) -> bytes:
    """For ``words.csv``."""
    return csv_lines(
        [
            *map(as_cell, (recording, speaker)),
            *("" if time is None else f"{time:.3f}" for time in (row.start, row.end)),
            *map(as_cell, (row.word, row.written)),
            f"{row.confidence:.3f}",
        ]
        for row in transcript.rows
    )


def phone_lines(recording: str, speaker: str, transcript: Transcript) -> bytes:
    """For ``phones.csv``, which has no pauses. A phone belongs to the word that has its middle."""
    words, who, rows = transcript.words, [*map(as_cell, (recording, speaker))], []
    ends = [word.end for word in words]
    for label, start, end in transcript.phones:
        at = bisect_left(ends, middle := (start + end) / 2)
        if is_pause(label):
            continue
        is_inside = at < len(words) and words[at].start <= middle
        word = [as_cell(words[at].label), f"{words[at].start:.3f}"] if is_inside else ["", ""]
        rows.append([*who, f"{start:.3f}", f"{end:.3f}", as_cell(label), *word])
    return csv_lines(rows)
