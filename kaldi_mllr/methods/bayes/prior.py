"""The prior on a transform's change ``[A - I | b]``, and its posterior given normal equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...speaker.trained_prior import Learned
from .coordinates import Geometry

# Where each part's variance starts. The evidence then moves it, speaker by speaker.
START = {"band": 0.03, "dense": 0.05, "bias": 0.03, "warp": 0.05**2}
# A step away from the diagonal multiplies the band's variance by this.
BAND_DECAY = 0.25
# The start weighs as much as this many well-determined parameters, or directions.
TRUST = 20.0
DIRECTION_TRUST = 1.0
Strengths = dict[str, float]


def times(matrices: Array, rows: Array) -> Array:
    """Each row times its own matrix: (dim, n, n) and (dim, n) to (dim, n)."""
    return (matrices @ rows[:, :, None])[:, :, 0]


@dataclass(frozen=True, eq=False)
class Prior:
    """A sum of zero-mean Gaussian parts, each with a strength of its own.

    A part in ``rows`` is a covariance for each row, (dim, dim + 1, dim + 1). A part in
    ``directions`` is whole changes, (n, dim, dim + 1), each with a standard normal weight.
    """

    rows: dict[str, Array]
    directions: dict[str, Array]

    def start(self) -> Strengths:
        return dict.fromkeys([*self.rows, *self.directions], 1.0)


def make_prior(geometry: Geometry, lda: Array | None, learned: Learned | None) -> Prior:
    dim = len(geometry.scale)
    index, size = np.arange(dim), geometry.cepstra or 1
    band = (index[:, None] // size == index // size) * BAND_DECAY ** np.abs(index[:, None] - index)
    diagonals = {
        "band": np.pad(band, ((0, 0), (0, 1))),
        "dense": np.tile(np.append(np.ones(dim), 0), (dim, 1)) / max(geometry.spread.sum(), 1),
        "bias": np.tile(np.eye(dim + 1)[dim], (dim, 1)),
    }
    rows = {name: START[name] * d[:, :, None] * np.eye(dim + 1) for name, d in diagonals.items()}
    directions = {"warp": START["warp"] ** 0.5 * geometry.warps(lda)}
    if learned:
        rows["trained rows"], directions["trained directions"] = learned.rows, learned.directions
    return Prior(rows, {name: part for name, part in directions.items() if len(part)})


class Posterior:
    """The prior times a likelihood with ``gram`` (dim, dim + 1, dim + 1) as its curvature.

    Rows are independent but for the few directions, which Woodbury's identity brings in. Nothing
    inverts the prior, so any of its parts may be singular.
    """

    def __init__(self, prior: Prior, strengths: Strengths, gram: Array) -> None:
        self._prior, self._strengths = prior, strengths
        dim, size, _ = gram.shape
        self._rows = np.sum([strengths[name] * part for name, part in prior.rows.items()], axis=0)
        self._damper = np.linalg.inv(np.eye(size) + gram @ self._rows)
        self._gram = self._damper @ gram
        parts = [strengths[name] ** 0.5 * part for name, part in prior.directions.items()]
        self._directions = np.concatenate([np.zeros((0, dim, size)), *parts])
        self._pulls = (self._gram @ self._directions.transpose(1, 2, 0)).transpose(2, 0, 1)
        overlap = np.tensordot(self._directions, self._pulls, ((1, 2), (1, 2)))
        self._weights_covariance = np.linalg.inv(np.eye(len(overlap)) + overlap)

    def solve(self, target: Array) -> tuple[Array, Array]:
        """The posterior mean of the change, and its dual: the mean times the prior's precision."""
        damped = times(self._damper, target)
        weights = self._weights_covariance @ np.tensordot(self._directions, damped)
        dual = damped - np.tensordot(weights, self._pulls, 1)
        return np.tensordot(weights, self._directions, 1) + times(self._rows, dual), dual

    def revised(self, dual: Array) -> Strengths:
        """One fixed-point step up the marginal likelihood, as in MacKay's evidence framework.

        A part's strength becomes its squared size over the number of its parameters that the data
        determine, both counted together with the start.
        """
        revised, pulls = {}, self._pulls.transpose(1, 0, 2)
        # What the directions determine is not there for the rows to determine.
        gram = self._gram - pulls.transpose(0, 2, 1) @ self._weights_covariance @ pulls
        for name, part in self._prior.rows.items():
            strength = self._strengths[name]
            size = strength**2 * float(np.vdot(dual, times(part, dual)))
            determined = strength * np.vdot(part, gram)
            revised[name] = float((size + TRUST) / (determined + TRUST))
        weights, start = np.tensordot(self._directions, dual), 0
        for name, part in self._prior.directions.items():
            own = slice(start, start := start + len(part))
            size = self._strengths[name] * float(weights[own] @ weights[own])
            determined = len(part) - np.trace(self._weights_covariance[own, own])
            revised[name] = float((size + DIRECTION_TRUST) / (determined + DIRECTION_TRUST))
        return revised

    def uncertainty(self, points: Array) -> Array:
        """(n, dim): the posterior variance of the change applied to ``points`` (n, dim + 1)."""
        rows = self._rows - self._rows @ self._gram @ self._rows
        left = self._directions - (self._rows @ self._pulls.transpose(1, 2, 0)).transpose(2, 0, 1)
        left = left.transpose(1, 0, 2)
        rows += left.transpose(0, 2, 1) @ self._weights_covariance @ left
        points = points.astype(np.float32)
        return np.maximum(np.einsum("dni,ni->nd", points @ rows.astype(np.float32), points), 0)
