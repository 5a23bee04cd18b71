"""Is this what was said? One test on the ratios of ``garbage.py``, for any set of frames.

This is utterance verification (Rahim, Lee and Juang, 1997). These terms are used throughout:

- A *ratio* is a frame's log-likelihood ratio against the garbage model. It is scaled so that right
  states score about 1.
- *Evidence* is the sum of the ratios, less ``CHANCE_RATIO`` for each frame. It is not in nats.
- An *error* of a transcript is an insertion (speech without words), or a run of deleted words.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...base.arrays import Array, run_bounds

# Wrong states stay below this ratio on average, even when adapted to. Right ones of children, or in
# loud noise, stay above it.
CHANCE_RATIO = 0.3
# With so much evidence against it, a transcript is overruled. It is about one word that is wholly
# wrong: a right word in a strong accent seldom falls as far short.
STRONG_EVIDENCE = 40.0
# With this much, it is in doubt. About one right digit in a hundred is, in a strong accent.
WEAK_EVIDENCE = 22.0
# Speakers and recordings differ, so more frames than this tell no more about a mean ratio.
_MAX_FRAMES = 200
# Speech seldom stays in one state for more frames.
_MAX_STAY = 10
# A right transcript is taken to have one error in so many words. That prior has a count, in words.
_WORDS_PER_ERROR, _PRIOR_WORDS = 500, 100
# The evidence for each nat of prior odds against an insertion, and against a deletion.
_GAP_WEIGHT, _SKIP_WEIGHT = 1.2, 3.3
# A stretch is wrong where its ratio is under this share of the speaker's usual one.
_WRONG_SHARE = 0.2


class Verdict(IntEnum):
    """Of a stretch, an utterance or a speaker. One that is ``DOUBTFUL`` keeps its words, and is
    reported."""

    MISMATCH = 0
    DOUBTFUL = 1
    FITS = 2

    @staticmethod
    def of(evidence: float) -> Verdict:
        return Verdict(int(evidence > -STRONG_EVIDENCE) + int(evidence > -WEAK_EVIDENCE))


def mask_long_durations(ratios: Array, pdfs: Array) -> Array:
    """A broad state can hold any steady sound, so a long stay in one says nothing in its favour."""
    starts = run_bounds(pdfs)
    stayed = np.arange(len(pdfs)) - np.repeat(starts[:-1], np.diff(starts))
    return np.where((stayed >= _MAX_STAY) & (ratios > 0), np.nan, ratios)


def evidence_of(ratios: Array) -> Array:
    """Each frame's evidence that its state is right, and does not fit by chance."""
    return np.nan_to_num(ratios - CHANCE_RATIO)


def total_evidence(ratios: Array, costs: float = 0.0, max_frames: int = _MAX_FRAMES) -> float:
    """That a whole utterance's or speaker's states are right, less the ``costs`` of its errors."""
    total = float(evidence_of(ratios).sum()) - costs
    return total * min(1, max_frames / max(int(np.isfinite(ratios).sum()), 1))


def mean_ratio(ratios: Array) -> float:
    """Speech that has nothing to judge by counts as right."""
    known = ratios[~np.isnan(ratios)]
    return float(known.mean()) if len(known) else 1.0


@dataclass(frozen=True)
class Calibration:
    """A speaker's mean ratio, and the number of errors found in ``num_words`` words.

    With a lower ratio a frame tells less, so an error needs more evidence.
    """

    mean_ratio: float = 0.0
    num_errors: int = 0
    num_words: int = 0

    @property
    def threshold(self) -> float:
        return _WRONG_SHARE * max(self.mean_ratio, 0)

    @property
    def _odds(self) -> float:
        rate = self.num_errors / (self.num_words + _PRIOR_WORDS) + 1 / _WORDS_PER_ERROR
        return -math.log(min(rate, 0.25)) / min(max(self.mean_ratio, 2 * CHANCE_RATIO), 1)

    @property
    def gap_cost(self) -> float:
        return _GAP_WEIGHT * self._odds

    @property
    def skip_cost(self) -> float:
        return _SKIP_WEIGHT * self._odds

    def wrong_stretches(self, ratios: Array, cost: float) -> list[slice]:
        """The stretches that fall short of the threshold by more than ``cost`` in all."""
        shortfalls = np.nan_to_num(self.threshold - ratios)
        stretches, pending = list[slice](), [(0, len(ratios))]
        while pending:
            first, last = pending.pop()
            totals = np.append(0, np.cumsum(shortfalls[first:last]))
            stop = int((totals - np.minimum.accumulate(totals)).argmax())
            start = stop - int(totals[stop::-1].argmin())
            if totals[stop] - totals[start] > cost:
                stretches.append(slice(first + start, first + stop))
                pending += [(first, first + start), (first + stop, last)]
        return stretches
