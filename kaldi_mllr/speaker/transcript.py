"""What was said, and when."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple


class Interval(NamedTuple):
    """A word or a phone, with its times in seconds."""

    label: str
    start: float
    end: float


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
