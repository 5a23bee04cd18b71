"""The prior on a transform's change W (eq. 3), and its posterior (eq. 10 to 12 and 16)."""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ..trained_prior import TrainedPrior
from .coordinates import StandardCoordinates

# Each part's variance at strength 1.
START_VARIANCES = {"band": 0.03, "dense": 0.05, "bias": 0.03, "warp": 0.05**2}
# A step away from the diagonal multiplies the band's variance by this.
BAND_DECAY = 0.25
# ν of eq. 12: how many parameters' worth of data holds a strength at 1.
HYPERPRIOR_COUNT = 20.0
DIRECTION_HYPERPRIOR_COUNT = 1.0
# θ: each part's variance, as a multiple of its start. A larger one adapts more.
Strengths = dict[str, float]


def matvec(matrices: Array, rows: Array) -> Array:
    """Each row times its own matrix: (dim, n, n) and (dim, n) to (dim, n)."""
    return (matrices @ rows[:, :, None])[:, :, 0]


def updated_strength(squared_size: float, determined: float, hyperprior_count: float) -> float:
    """Eq. 12: a part's squared size over the number of its parameters that the data determine."""
    return float((squared_size + hyperprior_count) / (determined + hyperprior_count))


@dataclass(frozen=True, eq=False)
class TransformPrior:
    """Eq. 3: a sum of zero-mean Gaussian parts, each with a strength of its own.

    A part in ``rows`` is a covariance for each row of W, (dim, dim + 1, dim + 1). A part in
    ``directions`` is whole changes, (n, dim, dim + 1), each with a standard normal weight.
    """

    rows: dict[str, Array]
    directions: dict[str, Array]

    def start(self) -> Strengths:
        return dict.fromkeys([*self.rows, *self.directions], 1.0)


def make_transform_prior(
    coordinates: StandardCoordinates, lda: Array | None, trained: TrainedPrior | None
) -> TransformPrior:
    """The parts in the table under eq. 3."""
    dim = len(coordinates.scale)
    index, block_size = np.arange(dim), coordinates.num_cepstra or 1
    same_block = index[:, None] // block_size == index // block_size
    band = same_block * BAND_DECAY ** np.abs(index[:, None] - index)
    dense = np.append(np.ones(dim), [0]) / max(coordinates.variances_of_means.sum(), 1)
    # (dim, dim + 1): the variance of each entry of W.
    variances = {
        "band": np.pad(band, ((0, 0), (0, 1))),
        "dense": np.tile(dense, (dim, 1)),
        "bias": np.tile(np.eye(dim + 1)[dim], (dim, 1)),
    }
    rows = {
        name: START_VARIANCES[name] * entries[:, :, None] * np.eye(dim + 1)
        for name, entries in variances.items()
    }
    directions = {"warp": START_VARIANCES["warp"] ** 0.5 * coordinates.warps(lda)}
    if trained:
        rows["trained rows"], directions["trained directions"] = trained.rows, trained.directions
    return TransformPrior(rows, {name: part for name, part in directions.items() if len(part)})


class TransformPosterior:
    """The posterior of W, given the curvature ``gram`` (G) of the speech's log-likelihood.

    Rows are independent but for the few directions, which Woodbury's identity brings in. Nothing
    inverts the prior, so any of its parts may be singular.
    """

    def __init__(self, prior: TransformPrior, strengths: Strengths, gram: Array) -> None:
        self._prior, self._strengths = prior, strengths
        dim, width, _ = gram.shape
        # width is dim + 1, and n the number of directions.
        # Eq. 3: S (dim, width, width) and U (n, dim, width).
        self._row_covariances = np.sum([strengths[k] * part for k, part in prior.rows.items()], 0)
        parts = [strengths[name] ** 0.5 * part for name, part in prior.directions.items()]
        self._directions = np.concatenate([np.zeros((0, dim, width)), *parts])
        # Eq. 10: D and DG (dim, width, width), DGU (n, dim, width), and Q (n, n).
        self._shrinkage = np.linalg.inv(np.eye(width) + gram @ self._row_covariances)
        self._shrunk_gram = self._shrinkage @ gram
        self._cross_terms = _each_row(self._shrunk_gram, self._directions)
        overlap = np.tensordot(self._directions, self._cross_terms, ((1, 2), (1, 2)))
        self._weight_covariance = np.linalg.inv(np.eye(len(overlap)) + overlap)

    def solve(self, target: Array) -> tuple[Array, Array]:
        """Eq. 11: the posterior mean W and its dual α, for ``target`` (t); all (dim, dim + 1).

        The dual is the mean times the prior's precision.
        """
        shrunk = matvec(self._shrinkage, target)
        weights = self._weight_covariance @ np.tensordot(self._directions, shrunk)
        dual = shrunk - np.tensordot(weights, self._cross_terms, 1)
        change = np.tensordot(weights, self._directions, 1) + matvec(self._row_covariances, dual)
        return change, dual

    def _through_weights(self, terms: Array) -> Array:
        """(dim, width, width): X Q Xᵀ for each row, where ``terms`` (n, dim, width) holds X."""
        by_row = terms.transpose(1, 0, 2)
        return by_row.transpose(0, 2, 1) @ self._weight_covariance @ by_row

    def updated_strengths(self, dual: Array) -> Strengths:
        """Eq. 12: one fixed-point step up the marginal likelihood."""
        updated = {}
        # What the directions determine is not there for the rows to determine.
        marginal_gram = self._shrunk_gram - self._through_weights(self._cross_terms)
        for name, part in self._prior.rows.items():
            strength = self._strengths[name]
            squared_size = strength**2 * float(np.vdot(dual, matvec(part, dual)))
            updated[name] = updated_strength(
                squared_size, strength * np.vdot(part, marginal_gram), HYPERPRIOR_COUNT
            )
        # u, by the last identity of eq. 11.
        weights, first = np.tensordot(self._directions, dual), 0
        for name, part in self._prior.directions.items():
            span = slice(first, first + len(part))
            squared_size = self._strengths[name] * float(weights[span] @ weights[span])
            determined = len(part) - np.trace(self._weight_covariance[span, span])
            updated[name] = updated_strength(squared_size, determined, DIRECTION_HYPERPRIOR_COUNT)
            first = span.stop
        return updated

    def variances(self, points: Array) -> Array:
        """Eq. 16, (n, dim): the posterior variance of W ξ at each of ``points`` (n, dim + 1)."""
        prior = self._row_covariances
        covariances = prior - prior @ self._shrunk_gram @ prior
        covariances += self._through_weights(self._directions - _each_row(prior, self._cross_terms))
        points = points.astype(np.float32)
        return np.maximum(np.einsum("dni,ni->nd", points @ covariances.astype("f4"), points), 0)


def _each_row(matrices: Array, changes: Array) -> Array:
    """``matvec`` for several changes at once: (n, dim, width) to the same."""
    return (matrices @ changes.transpose(1, 2, 0)).transpose(2, 0, 1)
