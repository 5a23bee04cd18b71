"""``auto`` in feature space: the same priors, on one constrained transform."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...speaker.adaptation import Adaptation
from ...speaker.context import Setup
from ...speaker.data import Speech
from ...speaker.trained_prior import Learned
from ..feature_space import accumulate, is_sound
from .coordinates import Geometry
from .prior import Posterior, Strengths, make_prior, times
from .rounds import SHORT, next_round
from .trained_prior import Sums, speaker_sums

# Short speech gets one more.
ROUNDS = 3
# Neighbouring frames are alike, so this many count as one observation.
FRAMES_PER_OBSERVATION = 2.0
# A fixed model cannot widen its variances where the transform is unsure. Weakening the determinant
# has that effect, by drawing the features in: by this share at first, and half of it at this count.
MODESTY, MODESTY_FRAMES = 0.25, 1000.0
# A trained prior is free enough to fit one long vowel, so with one a long stay counts for less.
TRAINED_CORRELATION = 0.2
_MAX_STEPS = 40


def maximise(
    posterior: Posterior, gram: Array, target: Array, frames: float
) -> tuple[Array, Array]:
    """The change that maximises the posterior with ``frames log|A|`` in it, and its dual.

    The directions of the prior couple the rows, which makes row updates crawl. Conjugate
    gradients, preconditioned by the posterior without the determinant, take about ten steps.
    """
    dim = len(target)
    change, dual, step, dual_step, last = (np.zeros_like(target) for _ in range(5))
    last_size = np.inf
    for _ in range(_MAX_STEPS):
        inverse = np.linalg.inv(np.eye(dim) + change[:, :dim])
        gradient = target - times(gram, change) - dual
        gradient[:, :dim] += frames * inverse.T
        ascent, dual_ascent = posterior.solve(gradient)
        if (size := np.vdot(gradient, ascent)) < 1e-3:
            break
        momentum = max(0, (size - np.vdot(last, ascent)) / last_size)
        step, dual_step = ascent + momentum * step, dual_ascent + momentum * dual_step
        relative = inverse @ step[:, :dim]
        quadratic = np.vdot(step, times(gram, step) + dual_step)
        curvature = max(quadratic + frames * np.vdot(relative, relative.T), 0.2 * quadratic)
        # This bounds the spectral norm; a step of half of it cannot cross a singular matrix.
        norm = np.linalg.norm(relative.T @ relative) ** 0.5
        length = min(np.vdot(gradient, step) / curvature, 0.5 / max(norm, 1e-12))
        change, dual = change + length * step, dual + length * dual_step
        last, last_size = gradient, size
    return change, dual


class FeatureAuto:
    def __init__(self, setup: Setup, lda: Array | None, learned: Learned | None) -> None:
        self._geometry = Geometry.of(setup)
        self._prior = make_prior(self._geometry, lda, learned)
        self._correlation = TRAINED_CORRELATION if learned else 0.0

    def _round(self, speech: Speech, strengths: Strengths) -> tuple[Adaptation, Array, Strengths]:
        geometry, equations = self._geometry, accumulate(speech, np.float32)
        to_standard, scale = geometry.standardiser, geometry.scale[:, None]
        gram = to_standard @ equations.gram @ to_standard.T * scale[:, :, None] ** 2
        slope = equations.target - np.einsum("ddj->dj", equations.gram[:, :-1])
        gram, target = (
            part / FRAMES_PER_OBSERVATION for part in (gram, slope @ to_standard.T * scale)
        )
        modesty = MODESTY / (1 + equations.frames / MODESTY_FRAMES)
        frames = (1 - modesty) * equations.frames / FRAMES_PER_OBSERVATION
        posterior = Posterior(self._prior, strengths, gram)
        strengths = posterior.revised(maximise(posterior, gram, target, frames)[1])
        change, _ = maximise(Posterior(self._prior, strengths, gram), gram, target, frames)
        if not is_sound(matrix := geometry.matrix(change)):
            raise np.linalg.LinAlgError
        gain = equations.gain(matrix) / equations.frames
        adaptation = Adaptation(feature_transform=matrix).noting(gain=gain, strengths=strengths)
        return adaptation, change, strengths

    def _fit(self, speech: Speech) -> tuple[Adaptation, Array]:
        rounds = ROUNDS + (speech.frames < SHORT)
        speech = replace(speech, correlation=self._correlation)
        adaptation, change, strengths = self._round(speech, self._prior.start())
        for done in range(1, rounds):
            speech = next_round(speech, adaptation, done)
            adaptation, change, strengths = self._round(speech, strengths)
        return adaptation, change

    def __call__(self, speech: Speech) -> Adaptation:
        return self._fit(speech)[0]

    def sums(self, speech: Speech) -> Sums:
        return speaker_sums(self._fit(speech)[1], np.zeros((speech.setup.gmms.num_pdfs, 0)))
