"""What no transform explains: random offsets of single Gaussians, of pdfs, and of related pdfs.

Offsets are in each Gaussian's own standard deviations, which gives all dimensions the same
covariance. Integrating them out leaves ordinary normal equations for the transform.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...base.arrays import Array, group_sum, run_bounds
from ...speaker.context import Setup
from ...speaker.trained_prior import Learned
from ..equations import packed_gram, packed_index
from .trained_prior import leading

# Starting variances: of a Gaussian, a pdf, a phone, acoustic neighbours, and all of silence.
GAUSSIAN, PDF, PHONE, NEIGHBOURS, SILENCE = 0.05, 0.03, 0.05, 0.05, 0.3
# The neighbours' squared distance, as a share of the mean one.
REACH = 0.5
RANK = 96


@dataclass(frozen=True, eq=False)
class OffsetPrior:
    """The pdfs' offsets have covariance ``factors @ factors.T + diag(own)``."""

    factors: Array
    own: Array
    gaussian: float

    def scaled(self, strength: float) -> OffsetPrior:
        return OffsetPrior(
            self.factors * strength**0.5, self.own * strength, self.gaussian * strength
        )


def pdf_centres(setup: Setup, points: Array) -> Array:
    gmms = setup.gmms
    return group_sum(points * gmms.weights[:, None], gmms.pdf_of, gmms.num_pdfs)


def make_offset_prior(setup: Setup, centres: Array, learned: Learned | None) -> OffsetPrior:
    """By pivoted Cholesky steps, which never form the pdfs × pdfs matrix."""
    tuples, silent = setup.model.transitions.tuples, setup.silent_pdfs
    # Word-position variants of a phone share pdfs: name each pdf after its lowest phone.
    names = np.full(len(silent), np.iinfo(np.int64).max)
    for column in (2, 3):
        np.minimum.at(
            names, tuples[:, column], (tuples[:, 0].astype(np.int64) << 16) + tuples[:, 1]
        )
    phones, spoken = names >> 16, centres[~silent] if not silent.all() else centres
    reach = REACH * max(2 * spoken.var(axis=0).sum(), 1e-9)
    norms = (centres**2).sum(axis=1)
    left = PHONE + np.where(silent, SILENCE, NEIGHBOURS)
    total = left.copy()
    rows: Array = np.zeros((min(RANK, len(silent)), len(silent)))
    for rank in range(len(rows)):
        if left[pdf := left.argmax()] < 1e-9:
            break
        near = np.exp((2 * centres @ centres[pdf] - norms - norms[pdf]) / reach)
        column = PHONE / 2 * (1.0 * (phones == phones[pdf]) + (names == names[pdf]))
        column += SILENCE * silent if silent[pdf] else NEIGHBOURS * near * ~silent
        rows[rank] = (column - rows[:rank, pdf] @ rows[:rank]) / left[pdf] ** 0.5
        left -= rows[rank] ** 2
    if learned:
        total += (learned.factors**2).sum(axis=0)
        rows = leading(np.concatenate([rows, learned.factors]), RANK)
    return OffsetPrior(rows.T.copy(), PDF + np.maximum(total - (rows**2).sum(axis=0), 0), GAUSSIAN)


class Offsets:
    """The posterior of the offsets, for Gaussians that were seen ``counts`` times.

    Per Gaussian: ``errors`` (n, dim) is the mean residual, ``points`` (n, dim + 1) the regressors,
    ``ratios`` (n, dim) turns standard coordinates into its own deviations, and ``pdfs`` ascends.
    """

    def __init__(
        self,
        prior: OffsetPrior,
        pdfs: Array,
        counts: Array,
        errors: Array,
        points: Array,
        ratios: Array,
    ) -> None:
        self._prior, self._errors = prior, errors
        bounds = run_bounds(pdfs)
        self._pdfs = pdfs[bounds[:-1]]
        # However often a Gaussian is seen, its own offset caps what it can say about others.
        self._worth = worth = (counts / (1 + prior.gaussian * counts)).astype(np.float32)
        self._mass = np.add.reduceat(worth, bounds[:-1])
        self._passed = 1 / (1 + prior.own[self._pdfs] * self._mass)
        self._own = prior.own[self._pdfs] * self._passed
        self._factors = prior.factors[self._pdfs]
        precision = (self._factors.T * (self._mass * self._passed)) @ self._factors
        self._root = np.linalg.inv(np.linalg.cholesky(np.eye(len(precision)) + precision))

        weighted, (_, dim), size = worth[:, None] * ratios, errors.shape, points.shape[1]
        self._sums = np.add.reduceat(worth[:, None] * errors, bounds[:-1])
        self._links = np.empty((len(self._pdfs), dim, size), np.float32)
        for link, (a, b) in zip(self._links, pairwise(bounds.tolist()), strict=True):
            weighted[a:b].T.dot(points[a:b], link)
        self.gram = packed_gram(weighted * ratios, points).take(packed_index(size), axis=1)
        self.target = ((weighted * errors).T @ points).astype(float)
        # Woodbury's identity twice: for each pdf's own offset, then for the shared factors.
        own = np.sqrt(self._own).astype(np.float32)[:, None]
        shared = (self._root @ (self._factors.T * self._passed)).astype(np.float32)
        flat = self._links.reshape(len(own), -1)
        for links, sums in ((own * flat, own * self._sums), (shared @ flat, shared @ self._sums)):
            by_row = links.reshape(-1, dim, size).transpose(1, 0, 2)
            self.gram -= by_row.transpose(0, 2, 1) @ by_row
            self.target -= (sums.T[:, None] @ by_row)[:, 0]

    def of_pdfs(self, change: Array) -> tuple[Array, float, float]:
        """(pdfs, dim) given the transform; and per dimension, their size and number determined."""
        left = self._sums - np.einsum("pdi,di->pd", self._links, change.astype(np.float32))
        weights = self._root.T @ (self._root @ ((self._factors.T * self._passed) @ left))
        offsets = self._prior.factors @ weights
        own = self._own[:, None] * (left - self._mass[:, None] * offsets[self._pdfs])
        offsets[self._pdfs] += own
        size = (weights**2).sum() + (own**2 / self._prior.own[self._pdfs, None]).sum()
        determined = len(weights) - (self._root**2).sum() + self._own @ self._mass
        return offsets, float(size / len(change)), float(determined)

    def of_gaussians(self, explained: Array) -> Array:
        """(n, dim), given what the transform and the pdfs explain."""
        return (self._prior.gaussian * self._worth)[:, None] * (self._errors - explained)

    def uncertainty(self, pdf_of: Array, seen: Array) -> Array:
        """(gaussians,): the posterior variance of each Gaussian's total offset."""
        shared, own = (
            ((self._prior.factors @ self._root.T) ** 2).sum(axis=1),
            self._prior.own.copy(),
        )
        shared[self._pdfs] *= self._passed**2
        own[self._pdfs] = self._own
        variance = (shared + own)[pdf_of] + self._prior.gaussian
        left = 1 - self._prior.gaussian * self._worth
        variance[seen] = (
            variance[seen] - self._prior.gaussian
        ) * left**2 + self._prior.gaussian * left
        return variance
