"""``auto`` in feature space: the same prior, on one transform of the features (eq. 20)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..adaptation import Adaptation
from ..fmllr import accumulate, is_invertible
from ..method import MethodInputs
from ..speech import SpeakerData
from .coordinates import StandardCoordinates
from .prior import Strengths, TransformPosterior, make_transform_prior, matvec
from .rounds import REALIGN_FRAMES, capped, next_round
from .trained_prior import Sums, speaker_sums

# With fewer than REALIGN_FRAMES weighted frames there is one more.
ROUNDS = 3
# The rounds before the last only share the frames among Gaussians, for which this many will do.
EARLY_FRAMES = 4500
# Neighbouring frames are alike, so this many count as one observation.
FRAMES_PER_OBSERVATION = 2.0
# A fixed model cannot widen its variances where the transform is unsure. A lower weight on the
# determinant has that effect, by drawing the features in. The discount halves at this count.
LOG_DET_DISCOUNT = 0.25
LOG_DET_DISCOUNT_FRAMES = 1000.0
# ρ of eq. 5 under a trained prior, which is free enough to fit one long vowel.
TRAINED_FRAME_CORRELATION = 0.2
# κ of eq. 5b. It is lower than in model space, since there are no offsets to explain repeats.
PDF_FRAMES = 3.0
_MAX_STEPS = 40
# In nats, for the solution that only gives the strengths.
_ROUGH_TOLERANCE = 1.0


def maximise(
    posterior: TransformPosterior,
    gram: Array,
    target: Array,
    log_det_weight: float,
    tolerance: float = 1e-3,
) -> tuple[Array, Array]:
    """The W that maximises eq. 20, and its dual α; both are (dim, dim + 1), like ``target``.

    The directions of the prior couple the rows, which makes Kaldi's row updates crawl. Conjugate
    gradients, preconditioned by the posterior without the determinant, take about ten steps.
    Each step has a dual too, so that the prior is never inverted.
    """
    dim = len(target)
    change, dual, step, dual_step, last_gradient = (np.zeros_like(target) for _ in range(5))
    last_slope = np.inf
    for _ in range(_MAX_STEPS):
        inverse = np.linalg.inv(np.eye(dim) + change[:, :dim])
        # The log prior's gradient is -α.
        gradient = target - matvec(gram, change) - dual
        gradient[:, :dim] += log_det_weight * inverse.T
        ascent, dual_ascent = posterior.solve(gradient)
        if (slope := np.vdot(gradient, ascent)) < tolerance:
            break
        # Polak and Ribière's rule.
        momentum = max(0, (slope - np.vdot(last_gradient, ascent)) / last_slope)
        step, dual_step = ascent + momentum * step, dual_ascent + momentum * dual_step
        # Newton's step along that line, with the curvature kept positive.
        relative = inverse @ step[:, :dim]
        quadratic = np.vdot(step, matvec(gram, step) + dual_step)
        curvature = max(quadratic + log_det_weight * np.vdot(relative, relative.T), 0.2 * quadratic)
        # This bounds the spectral norm, so half its reciprocal cannot cross a singular matrix.
        norm = np.linalg.norm(relative.T @ relative) ** 0.5
        length = min(np.vdot(gradient, step) / curvature, 0.5 / max(norm, 1e-12))
        change, dual = change + length * step, dual + length * dual_step
        last_gradient, last_slope = gradient, slope
    return change, dual


class _Round(NamedTuple):
    """What one round estimates; ``change`` is W (dim, dim + 1)."""

    adaptation: Adaptation
    change: Array
    strengths: Strengths


class FeatureSpaceAuto:
    """Estimates one speaker's feature transform (eq. 20) when it is called."""

    def __init__(self, inputs: MethodInputs) -> None:
        self._context, self._min_count = inputs.context, inputs.values["mllr_min_count"]
        self._coordinates = StandardCoordinates.of(inputs.context)
        self._prior = make_transform_prior(self._coordinates, inputs.files.lda, inputs.files.prior)
        self._correlation = TRAINED_FRAME_CORRELATION if inputs.files.prior else 0.0
        self._discount = 0.0 if inputs.values["for_training"] else LOG_DET_DISCOUNT

    def __call__(self, speech: SpeakerData) -> Adaptation:
        if speech.frames < self._min_count:
            return self._context.identity("feature")
        return self._rounds(speech).adaptation

    def sums(self, speech: SpeakerData) -> Sums:
        """What this speaker adds to a trained prior. There are no offsets."""
        return speaker_sums(self._rounds(speech).change, np.zeros((self._context.gmms.num_pdfs, 0)))

    def _rounds(self, speech: SpeakerData) -> _Round:
        rounds = ROUNDS + 1 if speech.frames < REALIGN_FRAMES else ROUNDS
        # An earlier pass may have done what the first rounds are for.
        has_start = speech.current and speech.current.feature_transform is not None
        if speech.quick or (has_start and not speech.supervised):
            rounds = 1
        speech = replace(capped(speech, PDF_FRAMES), correlation=self._correlation)
        if rounds > 1 and (step := speech.num_frames // EARLY_FRAMES) > 1:
            sample = speech.utterances.select(range(0, len(speech.utterances), step))
            early = replace(speech, utterances=sample)
            last = self._round(early, self._prior.start())
            for _ in range(rounds - 2):
                last = self._round(early.with_adaptation(last.adaptation), last.strengths)
            return self._round(next_round(speech, last.adaptation, 1), last.strengths)
        last = self._round(speech, self._prior.start())
        for done in range(1, rounds):
            speech = next_round(speech, last.adaptation, done)
            last = self._round(speech, last.strengths)
        return last

    def _round(self, speech: SpeakerData, strengths: Strengths) -> _Round:
        equations = accumulate(speech, np.float32)
        # G and t of eq. 20, for the change in standard coordinates.
        to_standard, scale = self._coordinates.to_standard, self._coordinates.scale[:, None]
        gram = to_standard @ equations.gram @ to_standard.T * scale[:, :, None] ** 2
        target = equations.slope @ to_standard.T * scale
        gram, target = gram / FRAMES_PER_OBSERVATION, target / FRAMES_PER_OBSERVATION
        discount = self._discount / (1 + equations.frames / LOG_DET_DISCOUNT_FRAMES)
        weight = (1 - discount) * equations.frames / FRAMES_PER_OBSERVATION
        # Eq. 12: the transform under the old strengths gives new ones, and is solved again.
        posterior = TransformPosterior(self._prior, strengths, gram)
        _, dual = maximise(posterior, gram, target, weight, _ROUGH_TOLERANCE)
        strengths = posterior.updated_strengths(dual)
        change, _ = maximise(TransformPosterior(self._prior, strengths, gram), gram, target, weight)
        matrix = self._coordinates.matrix(change)
        if not is_invertible(matrix):
            raise np.linalg.LinAlgError
        details = {"gain": equations.gain(matrix) / equations.frames, "strengths": strengths}
        return _Round(Adaptation(feature_transform=matrix, details=details), change, strengths)
