"""What was said, and when."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Interval(NamedTuple):
    """A word or a phone, with its times in seconds."""

    label: str
    start: float
    end: float


@dataclass(frozen=True)
class Transcript:
    """One utterance. ``phones`` include the silences, and ``words`` leave gaps for them."""

    words: list[Interval]
    phones: list[Interval]
    duration: float

    @property
    def text(self) -> str:
        return " ".join(word.label for word in self.words)

    def moved(self, seconds: float) -> Transcript:
        """As a segment that starts this far into its recording."""
        words, phones = (
            [Interval(label, start + seconds, end + seconds) for label, start, end in tier]
            for tier in (self.words, self.phones)
        )
        return Transcript(words, phones, self.duration + seconds)
