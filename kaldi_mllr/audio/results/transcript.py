"""What was said, and when."""

from __future__ import annotations

import math
import textwrap
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..lexicon.vocabulary import is_note


class Interval(NamedTuple):
    """A word or a phone with its times.

    Parameters
    ----------
    label : str
    start, end : float
        In seconds.

    Examples
    --------
    >>> label, start, end = km.Interval("seven", 0.29, 0.69)
    """

    label: str
    start: float
    end: float


def uncovered(intervals: Iterable[Interval], covers: Iterable[Interval]) -> list[Interval]:
    """The parts of ``intervals`` that lie under none of the ``covers``."""
    gaps, reached = [], 0.0
    for _, start, end in sorted(covers, key=lambda cover: cover.start):
        if start > reached:
            gaps.append((reached, start))
        reached = max(reached, end)
    gaps.append((reached, math.inf))
    starts, ends = zip(*gaps, strict=True)
    return [
        Interval(label, max(start, gap[0]), min(end, gap[1]))
        for label, start, end in intervals
        for gap in gaps[bisect_right(ends, start) : bisect_left(starts, end)]
    ]


class Correction(NamedTuple):
    """An annotator's labelled intervals. One of the two tiers may be missing."""

    words: list[Interval]
    phones: list[Interval]


UNTRANSCRIBED = "<untranscribed>"
# A word with a lower confidence is marked.
DOUBTFUL = 0.75


class WordRow(NamedTuple):
    """A row of ``words.csv``: a word of the transcript, or speech that the transcript lacks.

    Parameters
    ----------
    word : str
        In the lexicon's spelling. Speech that the transcript lacks is ``<untranscribed>``.
    written : str
        In the transcript's spelling.
    start, end : float or None
        In seconds. A word that was not spoken has none.
    confidence : float
        From 0 to 1. After aligning, it estimates the chance that ``start`` is within 50 ms of
        the truth. After decoding, it estimates the chance that the word is right.

    Examples
    --------
    >>> rows = km.Aligner("exp/tri1", "lexicon.txt").align(audio, "One, seven, five.").rows
    >>> rows[0].word, rows[0].written
    ('one', 'One,')
    """

    word: str
    written: str
    start: float | None
    end: float | None
    confidence: float

    @property
    def is_missing(self) -> bool:
        """Whether it is a word that was not spoken. A note needs no sound."""
        return self.start is None and not is_note(self.word)


@dataclass(frozen=True)
class Transcript:
    """The words and phones of one utterance, with their times.

    Attributes
    ----------
    words : list of Interval
        The spoken words, in the lexicon's spelling. They leave gaps for the pauses.
    phones : list of Interval
        The phones, pauses included.
    duration : float
        The utterance's length in seconds.
    speaker : str
        With ``find_speakers``, the name of the voice that it was grouped with.
    rows : list of WordRow
        Every word, spoken or not, with its confidence, and any speech that the transcript lacks.
    written : list of Interval
        After aligning, the spoken words as they were typed. A word that the lexicon has in two
        parts is one interval here.
    error : str
        With ``on_error="skip"``, why the recording could not be used. It then has no words.
    scores : list of float or None
        After aligning, how well each of the ``phones`` was pronounced: 0 at best, and lower the
        worse. Pauses, unknown words and phones that an annotator has added have none.

    Examples
    --------
    >>> transcript = km.Aligner("exp/tri1", "lexicon.txt").align(audio, "one seven five")
    >>> [word.label for word in transcript.words]
    ['one', 'seven', 'five']
    """

    words: list[Interval]
    phones: list[Interval]
    duration: float
    speaker: str = ""
    rows: Sequence[WordRow] = ()
    written: Sequence[Interval] = ()
    error: str = ""
    scores: Sequence[float | None] = ()

    def __repr__(self) -> str:
        said = self.error or repr(textwrap.shorten(self.text, 60))
        return f"<Transcript of {self.duration:.2f} s: {said}>"

    @property
    def text(self) -> str:
        """The spoken words, with spaces between them."""
        return " ".join(word.label for word in self.words)

    def _retimed(self, change: Callable[[Array], Array]) -> Transcript:
        def times(spans: Iterable[tuple[float | None, float | None]]) -> list[list[float]]:
            return change(np.array([*spans], float).reshape(-1, 2)).tolist()

        words, phones, written = (
            [
                Interval(old.label, *new)
                for old, new in zip(tier, times(i[1:] for i in tier), strict=True)
            ]
            for tier in (self.words, self.phones, self.written)
        )
        rows = [
            row if row.start is None else row._replace(start=start, end=end)
            for row, (start, end) in zip(self.rows, times(r[2:4] for r in self.rows), strict=True)
        ]
        return replace(self, words=words, phones=phones, rows=rows, written=written)

    def moved(self, seconds: float) -> Transcript:
        """A copy with all times so many seconds later."""
        return replace(self._retimed(lambda t: t + seconds), duration=self.duration + seconds)

    def warped(self, old: Array, new: Array) -> Transcript:
        """A copy in which each of the ``old`` times is its ``new`` one. Others are interpolated."""
        return self._retimed(lambda times: np.interp(times, old, new))
