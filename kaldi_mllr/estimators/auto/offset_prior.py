"""The prior on offsets: what moves single Gaussians, pdfs and related pdfs beyond a transform."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ..context import ModelContext
from ..trained_prior import TrainedPrior
from .trained_prior import leading_factors

# The variances of eq. 4 at strength 1, in units of a Gaussian's own variance.
GAUSSIAN_VARIANCE = 0.05
PDF_VARIANCE = 0.03
PHONE_VARIANCE = 0.05
NEIGHBOUR_VARIANCE = 0.05
SILENCE_VARIANCE = 0.3
# The squared distance at which neighbours' correlation falls to 1/e, as a share of the mean one.
NEIGHBOUR_DISTANCE = 0.5
RANK = 96


@dataclass(frozen=True, eq=False)
class OffsetPrior:
    """Eq. 4: the pdfs' offsets have covariance ``factors @ factors.T + diag(pdf_variances)``.

    ``factors`` (F) is (pdfs, rank), ``pdf_variances`` (a) is (pdfs,), and ``gaussian_variance``
    (b) is that of each Gaussian's further offset.
    """

    factors: Array
    pdf_variances: Array
    gaussian_variance: float

    def scaled(self, strength: float) -> OffsetPrior:
        return OffsetPrior(
            self.factors * strength**0.5,
            self.pdf_variances * strength,
            self.gaussian_variance * strength,
        )


def make_offset_prior(
    context: ModelContext, centres: Array, trained: TrainedPrior | None
) -> OffsetPrior:
    """Eq. 4, from the pdfs' mean points ``centres`` (pdfs, dim) in standard coordinates.

    Pivoted Cholesky steps find the factors from a few columns of the covariance, so the whole
    pdfs × pdfs matrix is never formed.
    """
    silence, (phones, states) = context.silence_pdfs, context.states_of_pdfs
    speech_centres = centres if silence.all() else centres[~silence]
    reach = NEIGHBOUR_DISTANCE * max(2 * speech_centres.var(axis=0).sum(), 1e-9)
    norms = (centres**2).sum(axis=1)

    def covariance_with(pdf: int) -> Array:
        column = PHONE_VARIANCE / 2 * (1.0 * (phones == phones[pdf]) + (states == states[pdf]))
        if silence[pdf]:
            return column + SILENCE_VARIANCE * silence
        squared_distances = norms + norms[pdf] - 2 * centres @ centres[pdf]
        return column + NEIGHBOUR_VARIANCE * np.exp(-squared_distances / reach) * ~silence

    variances = PHONE_VARIANCE + np.where(silence, SILENCE_VARIANCE, NEIGHBOUR_VARIANCE)
    unexplained = variances.copy()
    factors: Array = np.zeros((min(RANK, len(silence)), len(silence)))
    for rank in range(len(factors)):
        pivot = int(unexplained.argmax())
        if unexplained[pivot] < 1e-9:
            break
        column = covariance_with(pivot) - factors[:rank, pivot] @ factors[:rank]
        factors[rank] = column / unexplained[pivot] ** 0.5
        unexplained -= factors[rank] ** 2
    if trained:
        variances += (trained.factors**2).sum(axis=0)
        factors = leading_factors(np.concatenate([factors, trained.factors]), RANK)
    # The variance that the factors miss stays with each pdf alone.
    missed = np.maximum(variances - (factors**2).sum(axis=0), 0)
    return OffsetPrior(factors.T.copy(), PDF_VARIANCE + missed, GAUSSIAN_VARIANCE)
