"""What was said, and when."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple


class Interval(NamedTuple):
    """A word or a phone, with its times in seconds."""

    label: str
    start: float
    end: float


def uncovered(intervals: Iterable[Interval], covers: Iterable[Interval]) -> list[Interval]:
    """The parts of ``intervals`` that lie under none of the ``covers``."""
    gaps, reached = [], 0.0
    for _, start, end in sorted(covers, key=lambda each: each.start):
        gaps += [(reached, start)] * (start > reached)
        reached = max(reached, end)
    gaps.append((reached, math.inf))
    starts, ends = zip(*gaps, strict=True)
    return [
        Interval(label, max(start, gap[0]), min(end, gap[1]))
        for label, start, end in intervals
        for gap in gaps[bisect_right(ends, start) : bisect_left(starts, end)]
    ]


UNTRANSCRIBED = "<untranscribed>"
# A word with a lower confidence is marked.
DOUBTFUL = 0.75


class WordRow(NamedTuple):
    """``written`` is the transcript's own spelling. A word that was not spoken has no times."""

    word: str
    written: str
    start: float | None
    end: float | None
    confidence: float


@dataclass(frozen=True)
class Transcript:
    """One utterance. ``phones`` include the silences, and ``words`` leave gaps for them.

    ``speaker`` names its group, if speakers were found. ``rows`` has every word, spoken or not,
    and any speech that the transcript lacks.
    """

    words: list[Interval]
    phones: list[Interval]
    duration: float
    speaker: str = ""
    rows: Sequence[WordRow] = ()

    @property
    def text(self) -> str:
        return " ".join(word.label for word in self.words)

    def moved(self, seconds: float) -> Transcript:
        """As a segment that starts this far into its recording."""
        words, phones = (
            [Interval(label, start + seconds, end + seconds) for label, start, end in tier]
            for tier in (self.words, self.phones)
        )
        rows = [
            row
            if row.start is None or row.end is None
            else row._replace(start=row.start + seconds, end=row.end + seconds)
            for row in self.rows
        ]
        return replace(
            self, rows=rows, words=words, phones=phones, duration=self.duration + seconds
        )
