"""The posterior of the offsets (eq. 7 to 9 and 13 to 15).

Offsets are in each Gaussian's own standard deviations, which gives all dimensions the same
covariance. Integrating them out leaves ordinary normal equations for the transform.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, RunSums, run_bounds
from ..equations import packed_gram, packed_index
from .offset_prior import OffsetPrior


class PdfOffsets(NamedTuple):
    """``values`` (f) is (pdfs, dim). The other two are for eq. 12, and are per dimension."""

    values: Array
    squared_size: float
    determined: float


class OffsetPosterior:
    """For the Gaussians that were seen: their ``pdfs``, ascending, and their ``counts``.

    Arrays with a row for each pdf cover only the pdfs that were seen, unless it says (pdfs, ...).
    """

    def __init__(self, prior: OffsetPrior, pdfs: Array, counts: Array) -> None:
        self._prior, self._bounds = prior, run_bounds(pdfs)
        self._pdfs, self._run_sums = pdfs[self._bounds[:-1]], RunSums(self._bounds)
        # Eq. 7, m and M. However often a Gaussian is seen, its own offset caps what it can say
        # about others.
        self.effective_counts = (counts / (1 + prior.gaussian_variance * counts)).astype("f4")
        self._pdf_counts = np.add.reduceat(self.effective_counts, self._bounds[:-1])
        # Eq. 8: k, v, the rows k F, and the inverse of P's Cholesky factor.
        self._shrinkage = 1 / (1 + prior.pdf_variances[self._pdfs] * self._pdf_counts)
        self._own_variances = prior.pdf_variances[self._pdfs] * self._shrinkage
        factors = prior.factors[self._pdfs]
        self._shrunk_factors = factors * self._shrinkage[:, None]
        precision = np.eye(factors.shape[1]) + (self._shrunk_factors.T * self._pdf_counts) @ factors
        self._whitener = np.linalg.inv(np.linalg.cholesky(precision))

    def _sum_by_pdf(self, values: Array) -> Array:
        """Σ m values over each pdf's Gaussians: (seen, dim) to a row for each pdf."""
        return self._run_sums(self.effective_counts[:, None] * values)

    def transform_equations(
        self, residuals: Array, points: Array, ratios: Array
    ) -> tuple[Array, Array]:
        """Eq. 9: G (dim, dim + 1, dim + 1) and t (dim, dim + 1).

        ``residuals`` (r) is (seen, dim). The regressors z of eq. 6 are ``points`` (ξ),
        (seen, dim + 1), times ``ratios`` (s / σ), (seen, dim).
        """
        dim, width = residuals.shape[1], points.shape[1]
        weights = self.effective_counts[:, None] * ratios
        gram = packed_gram(weights * ratios, points).take(packed_index(width), axis=1)
        target = ((weights * residuals).T @ points).astype(float)
        # Z and R.
        regressor_sums = np.empty((len(self._pdfs), dim, width), np.float32)
        for row, (start, stop) in zip(regressor_sums, pairwise(self._bounds.tolist()), strict=True):
            weights[start:stop].T.dot(points[start:stop], out=row)
        flat_sums = regressor_sums.reshape(len(self._pdfs), -1)
        residual_sums = self._sum_by_pdf(residuals)
        # Terms 2 and 3: what each pdf's own offset can explain, and then what the factors can.
        # With P = L Lᵀ, ``by_factor @ flat_sums`` is L⁻¹ H.
        by_pdf = np.sqrt(self._own_variances).astype(np.float32)[:, None]
        by_factor = (self._whitener @ self._shrunk_factors.T).astype(np.float32)
        for regressors, sums in (
            (by_pdf * flat_sums, by_pdf * residual_sums),
            (by_factor @ flat_sums, by_factor @ residual_sums),
        ):
            by_row = regressors.reshape(-1, dim, width).transpose(1, 0, 2)
            gram -= by_row.transpose(0, 2, 1) @ by_row
            target -= (sums.T[:, None] @ by_row)[:, 0]
        return gram, target

    def of_pdfs(self, residuals: Array) -> PdfOffsets:
        """Eq. 13, from the ``residuals`` (seen, dim) that the transform leaves."""
        sums = self._sum_by_pdf(residuals)
        factor_weights = self._whitener.T @ (self._whitener @ (self._shrunk_factors.T @ sums))
        offsets = self._prior.factors @ factor_weights
        sums = sums - self._pdf_counts[:, None] * offsets[self._pdfs]
        own_offsets = self._own_variances[:, None] * sums
        offsets[self._pdfs] += own_offsets
        squared_size = (factor_weights**2).sum() + (
            own_offsets**2 / self._prior.pdf_variances[self._pdfs, None]
        ).sum()
        determined = len(factor_weights) - (self._whitener**2).sum()
        determined += self._own_variances @ self._pdf_counts
        return PdfOffsets(offsets, float(squared_size / residuals.shape[1]), float(determined))

    def of_gaussians(self, residuals: Array) -> Array:
        """Eq. 14, (seen, dim), from the ``residuals`` that the transform and the pdfs leave."""
        return (self._prior.gaussian_variance * self.effective_counts)[:, None] * residuals

    def variances(self, pdf_of: Array, seen: Array) -> Array:
        """Eq. 15, (gaussians,): the posterior variance of each Gaussian's total offset.

        ``pdf_of`` is (gaussians,), and ``seen`` (seen,) says which of them were seen.
        """
        prior = self._prior
        from_factors = ((prior.factors @ self._whitener.T) ** 2).sum(axis=1)
        of_pdfs = from_factors + prior.pdf_variances
        of_pdfs[self._pdfs] = from_factors[self._pdfs] * self._shrinkage**2 + self._own_variances
        gaussian_shrinkage = np.ones(len(pdf_of))
        gaussian_shrinkage[seen] -= prior.gaussian_variance * self.effective_counts
        return (
            of_pdfs[pdf_of] * gaussian_shrinkage**2 + prior.gaussian_variance * gaussian_shrinkage
        )
