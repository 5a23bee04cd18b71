"""Adapt, realign, adapt again (Navarro and others). Wraps any method."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from .adaptation import Adaptation
from .method import Estimator
from .speech import SpeakerData


def iterates(estimate: Estimator, speech: SpeakerData) -> Iterator[Adaptation]:
    """Each estimate is relative to the original model: only the alignment carries over."""
    while True:
        yield (adaptation := estimate(speech))
        speech = speech.with_adaptation(adaptation).realigned()


def held_out_gains(
    estimate: Estimator, speech: SpeakerData, maximum: int, folds: int
) -> list[float]:
    """What 0 to ``maximum`` iterations add to the log-likelihood of speech they did not see."""
    totals, count = np.zeros(maximum + 1), speech.num_folds(folds)
    # Under silence weighting, a frame that realignment moved into silence would just vanish.
    judge = replace(speech, context=replace(speech.context, silence_weight=1.0))
    for number in range(count):
        held_out = judge.fold(number, count).unweighted()
        rest = speech.fold(number, count, inside=False)
        for done, adaptation in enumerate([None, *islice(iterates(estimate, rest), maximum)]):
            totals[done] += held_out.with_adaptation(adaptation).realigned().log_likelihood()
    return list((totals - totals[0]).tolist())


def choose_iterations(gains: list[float], frames: float) -> int:
    """The fewest iterations within 0.01 nats a frame of the best.

    None, if all do harm; one, if the folds were too small to say anything.
    """
    if max(gains[1:]) < -1e-6 * frames:
        return 0
    best = max(gains[1:])
    return next(done for done in range(1, len(gains)) if gains[done] >= best - 0.01 * frames)
