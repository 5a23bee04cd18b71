"""Learning where an annotator puts boundaries, from those that they corrected."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..fine_spectrum import FineSpectrum
from ..results.transcript import Interval, Transcript
from .refinement import REACH, SHIFTS, Candidates, Refiner, candidates, posteriors

# The precision of the priors on a context's weights and on a phone's.
CONTEXT_PRECISION, _PHONE_PRECISION = 60.0, 20.0
# An annotator's own uncertainty, in steps, and the weight of a boundary that is out of reach.
_SPREAD, _FAR_WEIGHT = 1.5, 0.3
# A boundary this near to ours was left where it was. It counts little, and only within so many
# boundaries of one that was moved, since the others may not have been looked at.
_SAME_SECONDS, _LEFT_WEIGHT, _LOOKED_AT = 0.0007, 0.25, 8
# If fewer than this share are dragged, the TextGrid was ours, and the others are untouched.
_DRAGGED_SHARE = 0.25
# Two intervals of one label are the same phone or word if they are no further apart than this.
_MATCH_SECONDS = 0.1
_FOLDS, _MAX_EXAMPLES = 5, 8000


def _bare(label: str) -> str:
    return label.lower().rstrip("012") or label


def matches(ours: Sequence[Interval], theirs: Sequence[Interval]) -> Iterator[tuple[int, int]]:
    """The positions of the intervals that are the same in both tiers, in order."""
    ends, taken = [interval.end for interval in ours], -1
    for number, (label, start, end) in enumerate(theirs):
        first = max(bisect_left(ends, start - _MATCH_SECONDS), taken + 1)
        near = range(first, min(bisect_left(ends, end + _MATCH_SECONDS) + 1, len(ours)))
        if alike := [at for at in near if _bare(ours[at].label) == _bare(label)]:
            taken = min(alike, key=lambda at: abs(ours[at].start + ours[at].end - start - end))
            yield taken, number


@dataclass(frozen=True, eq=False)
class Examples(Candidates):
    """With the annotator's ``shifts``, the ``weights`` of that evidence, and each ``step``."""

    shifts: Array
    weights: Array
    step: Array

    def take(self, rows: Array) -> Examples:
        return Examples(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def joined(parts: Sequence[Examples]) -> Examples:
        names = (field.name for field in fields(Examples))
        return Examples(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))

    def errors(self, refiner: Refiner) -> Array:
        """In seconds."""
        return np.abs(refiner.shifts(self) - self.shifts) * self.step


def _are_moved(times: Array, shown: Array) -> Array:
    """Our times are whole milliseconds, and one that is dragged in Praat is not."""
    is_dragged = np.abs(1000 * times - (1000 * times).round()) > 1e-4
    if 0 < is_dragged.mean() < _DRAGGED_SHARE:
        return is_dragged
    return np.abs(shown - times) > _SAME_SECONDS


def examples(
    ours: Transcript,
    shown: Transcript,
    theirs: Sequence[Interval],
    spectrum: FineSpectrum,
    pause: str,
) -> Examples | None:
    """``ours`` is not refined yet. The annotator was ``shown`` it refined, and left ``theirs``."""
    pairs = [(at, n) for at, n in matches(ours.phones, theirs) if at and theirs[n].start > 0]
    if not pairs:
        return None
    positions = np.array([at for at, _ in pairs])
    times = np.array([theirs[n].start for _, n in pairs])
    is_moved = _are_moved(times, np.array([shown.phones[at].start for at in positions.tolist()]))
    is_near = np.convolve(is_moved, np.ones(2 * _LOOKED_AT + 1))[_LOOKED_AT:-_LOOKED_AT] > 0
    if not (kept := np.flatnonzero(is_near)[:_MAX_EXAMPLES]).size:
        return None
    boundaries = candidates(spectrum, ours.phones, pause, positions[kept])
    return Examples(
        *(boundaries.cues, boundaries.contexts, boundaries.phones, boundaries.centres),
        times[kept] / spectrum.step - boundaries.centres,
        np.where(is_moved[kept], 1, _LEFT_WEIGHT),
        np.full(len(kept), spectrum.step),
    )


def fit_weights(seen: Examples, contexts: Array, precisions: Array, before: Array) -> Array:
    """(contexts, cues) weights of highest posterior, to add to each example's weights ``before``.

    Each context's have a Gaussian prior around 0, with its own precision.
    """
    from scipy.optimize import minimize

    targets = np.exp(-0.5 * ((SHIFTS - seen.shifts.clip(-REACH, REACH)[:, None]) / _SPREAD) ** 2)
    targets = (targets / targets.sum(axis=1, keepdims=True)).astype("f4")
    counts = (seen.weights * np.where(np.abs(seen.shifts) > REACH, _FAR_WEIGHT, 1))[:, None]
    counts, cues = counts.astype("f4"), np.ascontiguousarray(seen.cues)
    precisions = precisions[:, None].astype("f4")
    # Rare and common contexts then converge alike.
    scales = 1 / np.sqrt(precisions + 0.05 * (np.square(contexts) * counts).sum(axis=0)[:, None])

    def weights_of(values: Array) -> Array:
        return values.reshape(len(scales), -1).astype("f4") * scales

    def cost(values: Array) -> tuple[float, Array]:
        shares = posteriors(cues, before + contexts @ (weights := weights_of(values)))
        value = -(counts * targets * np.log(shares + 1e-20)).sum(dtype=float)
        slope = contexts.T @ np.matmul((counts * (shares - targets))[:, None], cues)[:, 0]
        slope = (slope + precisions * weights) * scales
        return value + (precisions * weights**2).sum() / 2, slope.ravel().astype(float)

    start = np.zeros(len(scales) * cues.shape[2])
    optimum = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 150})
    return weights_of(optimum.x)


def _adapted(general: Refiner, seen: Examples) -> Refiner:
    keys = [(side, phone) for side in (0, 1) for phone in sorted({*seen.phones[:, side].tolist()})]
    marks = np.array([seen.phones[:, side] == phone for side, phone in keys], "f4").T
    shared = len(general.weights)
    precisions = np.repeat([CONTEXT_PRECISION, _PHONE_PRECISION], [shared, len(keys)])
    contexts = np.hstack([seen.contexts, marks])
    more = fit_weights(seen, contexts, precisions, general.weights_of(seen))
    return Refiner(general.weights + more[:shared], dict(zip(keys, more[shared:], strict=True)))


class LearntRefiner(NamedTuple):
    """The ``refiner`` to use. For each example: its phone, and our error in seconds ``before`` and,
    by cross-validation, ``after``."""

    refiner: Refiner
    phones: Array
    before: Array
    after: Array


def learn_from(parts: Sequence[Examples]) -> LearntRefiner:
    """The general weights stay unless learning places held-out boundaries clearly better."""
    seen, general = Examples.joined(parts), Refiner()
    seen = seen.take(np.arange(0, len(seen.shifts), 1 + len(seen.shifts) // _MAX_EXAMPLES))
    before = seen.errors(general)
    # Runs of boundaries, since neighbours share their phones and their voice.
    folds, after = np.arange(len(before)) * _FOLDS // len(before), before.copy()
    if len(before) > 2 * _FOLDS:
        for is_held in (folds == fold for fold in range(_FOLDS)):
            after[is_held] = seen.take(is_held).errors(_adapted(general, seen.take(~is_held)))
    gains = seen.weights * (before - after)
    if gains.mean() > gains.std() / np.sqrt(len(gains)):
        return LearntRefiner(_adapted(general, seen), seen.phones[:, 1], before, after)
    return LearntRefiner(general, seen.phones[:, 1], before, before)
