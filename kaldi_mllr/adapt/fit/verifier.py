"""Is this what was said? One test on the ratios of ``garbage.py``, for any set of frames.

This is utterance verification (Rahim, Lee and Juang, 1997). These terms are used throughout:

- A *ratio* is a frame's log-likelihood ratio against the garbage model.
- *Chance* is the mean ratio of a wrong transcript on the same audio, and the *margin* is how far
  that of a right one lies above it.
- *Evidence* is the sum of some ratios, less for each frame what a search finds by chance.
- An *error* of a transcript is an insertion (speech without words), or a run of deleted words.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, run_bounds

# About one word that is wholly wrong: a right word in a strong accent seldom falls as far short.
STRONG_EVIDENCE = 40.0
# With this much against it, a stretch is in doubt.
WEAK_EVIDENCE = 22.0
# The variance of a mean ratio is the first over its frames, and the second whatever its length.
_FRAME_VARIANCE, _UTTERANCE_VARIANCE = 4.0, 0.008
# The frames of a usual word, and the share of right words that are said so unlike the model that
# they score as wrong ones do. So one word alone proves little.
WORD_FRAMES, _UNLIKE_SHARE = 30, 0.1
# Log odds that a transcript is right: below these it is overruled, in doubt, and not learnt from.
_OVERRULED, _DOUBTED, TRUSTED = -3.0, -1.0, 0.1
# Before it is measured, chance has this mean and variance. No number of decoys brings the variance
# below the third.
_USUAL_CHANCE, _CHANCE_VARIANCE, _DECOY_VARIANCE = -0.1, 0.025, 0.002
# Right transcripts score about this, by the ratios' unit in nats, which falls in noise.
_UNITS, _USUAL_RIGHT = (3.5, 6.5, 9.0), (0.1, 0.85, 1.0)
# The least margin to expect, that of clear speech, and the deviation of its logarithm.
_MIN_MARGIN, _CLEAR_MARGIN, _MARGIN_SPREAD = 0.4, 0.85, 0.25
# The shares of a speaker's transcripts that may be wrong, with their prior probabilities.
_WRONG_SHARES = {0.02: 0.8, 0.1: 0.05, 0.4: 0.05, 0.998: 0.1}
# Speech seldom stays in one state for more frames.
_MAX_STAY = 10
# A right transcript is taken to have one error in so many words. That prior has a count, in words.
_WORDS_PER_ERROR, _PRIOR_WORDS = 500, 100
# The evidence for each nat of prior odds against an insertion, and against a deletion.
_GAP_WEIGHT, _SKIP_WEIGHT = 1.45, 2.9
# Shares of the margin: a stretch is wrong below the first, and a search finds the second by chance.
_WRONG_LEVEL, _SEARCH_LEVEL = 0.18, 0.28


class Verdict(IntEnum):
    """Of an utterance or a speaker. One that is ``DOUBTFUL`` keeps its words, and is reported."""

    MISMATCH = 0
    DOUBTFUL = 1
    FITS = 2

    @staticmethod
    def of(log_odds: float, doubted: float = _DOUBTED) -> Verdict:
        return Verdict(int(log_odds > _OVERRULED) + int(log_odds > doubted))


def is_long_stay(states: Array) -> Array:
    """By frame. Such a stay is a steady sound, which says little about a whole transcript."""
    starts = run_bounds(states)
    return np.arange(len(states)) - np.repeat(starts[:-1], np.diff(starts)) >= _MAX_STAY


def mask_long_durations(ratios: Array, pdfs: Array) -> Array:
    """A broad state can hold any steady sound, so a long stay in one says nothing in its favour."""
    return np.where(is_long_stay(pdfs) & (ratios > 0), np.nan, ratios)


def mean_ratio(ratios: Array) -> float:
    """Speech that has nothing to judge by counts as right."""
    known = ratios[~np.isnan(ratios)]
    return float(known.mean()) if len(known) else 1.0


def _all_unlike(ratios: Array) -> float:
    """The log probability that each word of these frames is right, and yet scores as wrong."""
    return math.log(_UNLIKE_SHARE) * max(float(np.isfinite(ratios).sum()) / WORD_FRAMES, 1)


class _Hypotheses(NamedTuple):
    """Each has a probability, a chance, a margin, and a share of transcripts that are wrong."""

    weight: Array
    chance: Array
    margin: Array
    share: Array

    def likelihoods(self, ratios: Array, costs: float = 0.0) -> Array:
        """(2, hypotheses): the logs, for these frames' states being right and being wrong."""
        if not (count := int(np.isfinite(ratios).sum())):
            return np.log([1 - self.share, self.share])
        above = mean_ratio(ratios) - costs / count - self.chance
        variance = _FRAME_VARIANCE / count + _UTTERANCE_VARIANCE
        distances = np.array([above - self.margin, above]) ** 2 / (2 * variance)
        return np.asarray(np.log([1 - self.share, self.share]) - distances)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What one speaker's right and wrong transcripts score, and the errors in ``num_words`` words.

    Deletions, usually half of the errors, are also counted apart, since noise makes none. With a
    small margin a frame tells little, so it takes more frames to overrule anything.
    """

    hypotheses: _Hypotheses
    num_errors: int = 0
    num_deletions: int = 0
    num_words: int = 0

    @staticmethod
    def assumed(margin: float, chance: float = 0.0) -> Calibration:
        """Where no decoy was tried. The garbage model then usually stands for chance."""
        return Calibration(_Hypotheses(*np.array([[1], [chance], [margin], [0.02]])))

    @staticmethod
    def fitted(pieces: Sequence[Array], decoys: Array, unit: float) -> Calibration:
        """From the ratios of ``pieces`` that are each right or wrong, and of some ``decoys``.

        ``unit`` is the ratios', in nats. Wrong pieces do not lower the margin, and many weak ones
        together can be plainly right.
        """
        steps = np.linspace(-2, 2, 5), np.linspace(-7, 3, 31), np.arange(len(_WRONG_SHARES))
        shift, stretch, kind = (grid.ravel() for grid in np.meshgrid(*steps))
        shares, priors = np.array([*_WRONG_SHARES.items()])[kind.astype(int)].T
        variance = _FRAME_VARIANCE / (1 + np.isfinite(decoys).sum()) + _DECOY_VARIANCE
        trust = _CHANCE_VARIANCE / (_CHANCE_VARIANCE + variance)
        chance = _USUAL_CHANCE + trust * (mean_ratio(decoys) - _USUAL_CHANCE)
        margin = max(np.interp(unit, _UNITS, _USUAL_RIGHT) - chance, _MIN_MARGIN)
        chances = chance + (trust * variance) ** 0.5 * shift
        grid = _Hypotheses(priors, chances, margin * np.exp(_MARGIN_SPREAD * stretch), shares)
        logs = np.log(priors) - (shift**2 + stretch**2) / 2
        for piece in pieces:
            seem_wrong = shares + (1 - shares) * math.exp(_all_unlike(piece))
            logs += np.logaddexp(*grid._replace(share=seem_wrong).likelihoods(piece))
        weights = np.exp(logs - np.logaddexp.reduce(logs))
        likely = (column[weights > 1e-5] for column in grid._replace(weight=weights))
        return Calibration(_Hypotheses(*likely))

    def counting(self, errors: int, deletions: int, words: int, wrong: float = 0.0) -> Calibration:
        """With what was found. ``wrong`` is the share of whole transcripts that were."""
        shares = np.maximum(self.hypotheses.share, wrong)
        return Calibration(self.hypotheses._replace(share=shares), errors, deletions, words)

    @cached_property
    def chance(self) -> float:
        return float(self.hypotheses.weight @ self.hypotheses.chance)

    @cached_property
    def margin(self) -> float:
        return float(self.hypotheses.weight @ self.hypotheses.margin)

    def log_odds(self, ratios: Array, costs: float = 0.0) -> float:
        """That these frames' states are right, given the ``costs`` of the errors among them."""
        logs = self.hypotheses.likelihoods(ratios, costs)
        shares = logs - np.logaddexp(*logs) + np.log(self.hypotheses.weight)
        return max(float(np.subtract(*np.logaddexp.reduce(shares, axis=1))), _all_unlike(ratios))

    @property
    def speaker_odds(self) -> float:
        """The log odds that any of the pieces that it was fitted to are right."""
        weights, are_all_wrong = self.hypotheses.weight, self.hypotheses.share > 0.9
        return math.log(weights @ ~are_all_wrong + 1e-9) - math.log(weights @ are_all_wrong + 1e-9)

    def in_nats(self, evidence: float) -> float:
        return evidence * self.margin / _FRAME_VARIANCE

    def evidence(self, ratios: Array) -> Array:
        """Each frame's, that its state is right and was not found by chance."""
        return np.nan_to_num(ratios - (self.chance + _SEARCH_LEVEL * self.margin))

    @property
    def threshold(self) -> float:
        return self.chance + _WRONG_LEVEL * self.margin

    def _odds_against(self, count: int) -> float:
        rate = count / (self.num_words + _PRIOR_WORDS) + 1 / _WORDS_PER_ERROR
        return -math.log(min(rate, 0.25)) / min(self.margin / _CLEAR_MARGIN, 1) ** 2

    @property
    def gap_cost(self) -> float:
        return _GAP_WEIGHT * self._odds_against(self.num_errors)

    @property
    def skip_cost(self) -> float:
        return _SKIP_WEIGHT * self._odds_against(2 * self.num_deletions)

    def wrong_stretches(self, ratios: Array, cost: float) -> list[slice]:
        """The stretches that fall short of the threshold by more than ``cost`` in all."""
        shortfalls = np.nan_to_num(self.threshold - ratios)
        stretches, pending = list[slice](), [(0, len(ratios))]
        while pending:
            first, last = pending.pop()
            totals = np.append([0], np.cumsum(shortfalls[first:last]))
            stop = int((totals - np.minimum.accumulate(totals)).argmax())
            start = stop - int(totals[stop::-1].argmin())
            if totals[stop] - totals[start] > cost:
                stretches.append(slice(first + start, first + stop))
                pending += [(first, first + start), (first + stop, last)]
        return stretches


# A decoder finds the words that fit best, so decoys say nothing of its chance. It stays below this
# ratio on sound that is not speech, and on features that are not the model's.
DECODED_RATIO = 0.3
DECODED = Calibration.assumed(0.44)
