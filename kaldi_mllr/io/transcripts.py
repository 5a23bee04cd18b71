"""Words and phones with their times: CTM lines and Praat TextGrids."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..errors import require
from ..speaker.transcript import Interval, Transcript
from .stream import encode


def ctm_lines(key: str, intervals: Iterable[Interval]) -> bytes:
    """To the millisecond, and rounded so that neighbours still meet."""
    spans = ((label, round(start, 3), round(end, 3)) for label, start, end in intervals)
    return encode("".join(f"{key} 1 {a:.3f} {b - a:.3f} {label}\n" for label, a, b in spans))


def _entries(intervals: Iterable[Interval]) -> list[tuple[float, float, str]]:
    """A tier cannot overlap itself, as one speaker's segments can: the earlier interval stays."""
    entries, reached = [], 0.0
    for label, start, end in sorted(intervals, key=lambda interval: interval.start):
        start, end = max(round(start, 3), reached), round(end, 3)
        if end > start:
            entries.append((start, end, encode(label).decode("utf-8", "replace")))
            reached = end
    return entries


def textgrid(speakers: Mapping[str, list[Transcript]], duration: float = 0.0) -> bytes:
    """One recording's tiers "words" and "phones", with the speaker's name if there are several."""
    praat = require("praatio.textgrid", "decode")
    end = round(max(duration, *(each.duration for own in speakers.values() for each in own)), 3)
    grid = praat.Textgrid(0, end)
    for speaker, own in speakers.items():
        name = encode(speaker).decode("utf-8", "replace")
        for tier in ("words", "phones"):
            entries = _entries(interval for each in own for interval in getattr(each, tier))
            grid.addTier(
                praat.IntervalTier(
                    f"{name} - {tier}" if len(speakers) > 1 else tier, entries, 0, end
                )
            )
    with tempfile.TemporaryDirectory() as folder:
        grid.save(path := str(Path(folder, "grid")), "long_textgrid", includeBlankSpaces=True)
        return Path(path).read_bytes()
