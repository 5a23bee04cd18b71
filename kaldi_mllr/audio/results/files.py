"""Lines of CTMs and CSV tables, and the names of TextGrids."""

import csv
import hashlib
import io
import re
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from ...kaldi.stream import encode
from ..corpus.layouts.segment import is_pause
from .textgrid import as_text
from .transcript import Interval, Transcript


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


FIT_HEAD = ("recording", "speaker", "start", "end", "utterance", "verdict", "misfit")
WORDS_HEAD = ("recording", "speaker", "start", "end", "word", "written", "confidence")
PHONES_HEAD = ("recording", "speaker", "start", "end", "phone", "word", "word_start", "score")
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
    for (label, start, end), score in zip_longest(transcript.phones, transcript.scores):
        at = bisect_left(ends, middle := (start + end) / 2)
        if is_pause(label):
            continue
        is_inside = at < len(words) and words[at].start <= middle
        word = [as_cell(words[at].label), f"{words[at].start:.3f}"] if is_inside else ["", ""]
        rows.append(
            [
                *who,
                f"{start:.3f}",
                f"{end:.3f}",
                as_cell(label),
                *word,
                "" if score is None else f"{score:.2f}",
            ]
        )
    return csv_lines(rows)
