"""What was said, and when."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple


class Interval(NamedTuple):
    """A word or a phone, with its times in seconds."""

    label: str
    start: float
    end: float


@dataclass(frozen=True)
class Transcript:
    """One utterance. ``phones`` include the silences, and ``words`` leave gaps for them.

    ``speaker`` names its group, if speakers were found.
    """

    words: list[Interval]
    phones: list[Interval]
    duration: float
    speaker: str = ""

    @property
    def text(self) -> str:
        return " ".join(word.label for word in self.words)

    def moved(self, seconds: float) -> Transcript:
        """As a segment that starts this far into its recording."""
        words, phones = (
            [Interval(label, start + seconds, end + seconds) for label, start, end in tier]
            for tier in (self.words, self.phones)
        )
        return replace(self, words=words, phones=phones, duration=self.duration + seconds)
