"""The normal equations of MLLR, for the tree nodes that a method asks for.

They are written for the change ``[A - I | b]``, so an entry that is left out stays as in the
identity and a gain is never the difference of two large numbers.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..base.affine import unit_transform
from ..base.arrays import Array, run_bounds
from ..gmm.stats import Stats
from .adaptation import Transforms
from .context import ModelContext

_upper = functools.cache(np.triu_indices)
_CHUNK_BYTES = 2_000_000
# With this many Gaussians a column, equations are sound enough for single precision.
_SINGLE_PRECISION_GAUSSIANS = 8
# A Gaussian with less than this count does not make a node's equations any less singular.
MIN_OCCUPANCY = 0.01
# Relative to the diagonal, so that it does not depend on the features' scale.
_MIN_PIVOT = 1e-9
# About as long as one sound stays in one Gaussian.
_FRAMES_PER_VISIT = 3


@functools.cache
def packed_index(size: int) -> Array:
    """(size, size): where each cell of a symmetric matrix stands in its upper triangle."""
    index = np.zeros((size, size), np.int64)
    upper = _upper(size)
    index[upper] = index.T[upper] = np.arange(len(upper[0]))
    return index


def packed_gram(weights: Array, vectors: Array) -> Array:
    """Upper triangles of Σ_n weights[n, d] v_n v_nᵀ for each d: (dim, size (size + 1) / 2)."""
    size = vectors.shape[1]
    cells = size * (size + 1) // 2
    gram = np.zeros((weights.shape[1], cells))
    step = max(64, _CHUNK_BYTES // (cells * vectors.itemsize))
    for start in range(0, len(vectors), step):
        columns = np.ascontiguousarray(vectors[start : start + step].T)
        outer, row = np.empty((cells, columns.shape[1]), vectors.dtype), 0
        for i in range(size):
            np.multiply(columns[i], columns[i:], outer[row : row + size - i])
            row += size - i
        gram += (outer @ weights[start : start + step]).T
    return gram


def _single_precision_gram(weights: Array, vectors: Array) -> Array:
    """``packed_gram`` of extended vectors at twice the speed, centred so that little is lost."""
    centre = np.append(vectors[:, :-1].mean(axis=0), [0]).astype(np.float32)
    gram, index = packed_gram(weights, vectors - centre), packed_index(len(centre))
    i, j = _upper(len(centre))
    half = gram[:, index[-1]] + 0.5 * gram[:, -1:] * centre
    return gram + half[:, i] * centre[j] + half[:, j] * centre[i]


def solve_positive(grams: Array, targets: Array) -> Array | None:
    """Solve (rows, n, n) symmetric systems for (rows, n); None if any is singular."""
    rows, size = targets.shape
    # With the target as a last row, the factorisation does the forward substitution too.
    bordered = np.empty((rows, size + 1, size + 1))
    bordered[:, :-1, :-1], bordered[:, -1, :-1], bordered[:, -1, -1] = grams, targets, 1e300
    bordered[:, :-1, -1] = targets
    try:
        factor = np.linalg.cholesky(bordered)
    except np.linalg.LinAlgError:
        return None
    pivots = np.einsum("dii->di", factor)[:, :-1]
    if not (pivots**2 > _MIN_PIVOT * np.einsum("dii->di", grams)).all():
        return None
    solution = factor[:, -1, :-1].copy()
    for i in range(size - 1, -1, -1):
        solution[:, i] /= pivots[:, i]
        solution[:, :i] -= factor[:, i, :i] * solution[:, i, None]
    return solution


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """Row d of the change solves ``gram[d] @ row = target[d]``; the bias is the last column.

    ``squares`` (dim,) is the weighted squared distance of the Gaussians' observed means from their
    own, and ``points`` how many observations that is. Together they tell how noisy the speech is.
    """

    packed: Array
    target: Array
    squares: Array
    points: float

    @property
    def gram(self) -> Array:
        """(dim, dim + 1, dim + 1)."""
        return self.packed.take(packed_index(self.target.shape[1]), axis=1)

    def __add__(self, other: NormalEquations) -> NormalEquations:
        return NormalEquations(
            self.packed + other.packed,
            self.target + other.target,
            self.squares + other.squares,
            self.points + other.points,
        )

    def gain(self, change: Array) -> float:
        """How far a change raises the auxiliary function."""
        curvature = (self.gram @ change[:, :, None])[:, :, 0]
        return float(np.vdot(change, self.target - 0.5 * curvature))


def _observations(count: Array, is_speech: Array) -> Array:
    """How many observations each Gaussian's residual counts as, when the noise is estimated.

    A residual is mostly what no transform can fit, which more frames do not lessen. That is noise
    while the speaker's next words will use other Gaussians. Once the speech keeps returning to the
    same ones, those are the Gaussians to fit, and the noise that is worth shrinking against fades.
    """
    points = np.minimum(count, 1)
    visits = count @ is_speech / max(points @ is_speech, 1e-9) / _FRAMES_PER_VISIT
    return np.asarray(points * max(visits, 1) ** 2)


class TreeEquations:
    """One speaker's equations over a tree. Asking for children first lets parents reuse them.

    For each Gaussian seen there are ``means`` (n, dim + 1), ``weights`` and ``residuals`` (n, dim)
    and ``classes``. For each node there are ``counts``, ``speech_counts`` and ``seen``, its number
    of Gaussians. With ``least_squares`` the variances are ignored (Navarro and others, eq. 1).
    """

    def __init__(self, context: ModelContext, stats: Stats, least_squares: bool = False) -> None:
        self.tree = context.tree
        kept = np.flatnonzero(stats.count > 1e-9)
        position = self.tree.spans[context.classes[stats.index[kept]], 0]
        order = np.argsort(position, kind="stable")
        # In depth-first order, the Gaussians under any node are one slice.
        kept = kept[order]
        self._slices = np.searchsorted(position[order], self.tree.spans)
        index, count = stats.index[kept], stats.count[kept]
        self.classes = context.classes[index]
        self.means = context.extended_means.take(index, axis=0)
        precisions = np.float32(1) if least_squares else context.precisions.take(index, axis=0)
        self.residuals = stats.first[kept] - count[:, None] * self.means[:, :-1]
        self.residuals *= precisions
        self.weights = np.broadcast_to(count[:, None] * precisions, self.residuals.shape)
        is_speech = ~context.silence_pdfs[context.gmms.pdf_of[index]]
        self._points = _observations(count, is_speech)
        self.counts = self._totals(count)
        self.speech_counts = self._totals(count * is_speech)
        self.moves_speech = context.speech_nodes
        self.seen = self._totals(count > MIN_OCCUPANCY)
        self._known: dict[int, NormalEquations] = {}
        self._above_known: set[int] = set()

    def _totals(self, values: Array) -> Array:
        running = np.concatenate([[0], np.cumsum(values, dtype=float)])
        return running[self._slices[:, 1]] - running[self._slices[:, 0]]

    def rows(self, node: int) -> slice:
        return slice(*self._slices[node])

    def of_rows(self, rows: slice | Array) -> NormalEquations:
        means, weights, residuals = self.means[rows], self.weights[rows], self.residuals[rows]
        if len(means) >= _SINGLE_PRECISION_GAUSSIANS * max(means.shape[1], 40):
            gram = _single_precision_gram(weights.astype(np.float32, copy=False), means)
        else:
            gram = packed_gram(weights.astype(float), means.astype(float))
        target = residuals.T.astype(float) @ means.astype(float)
        squares = np.einsum("gd,gd->d", residuals, residuals / weights).astype(float)
        return NormalEquations(gram, target, squares, float(self._points[rows].sum()))

    def __getitem__(self, node: int) -> NormalEquations:
        if node not in self._known:
            parts, stack = [], [node]
            fresh = np.ones(len(self.means), bool)
            while stack:
                at = stack.pop()
                if at in self._known:
                    parts.append(self._known[at])
                    fresh[self.rows(at)] = False
                elif at in self._above_known:
                    stack += self.tree.children[at]
            rows = self.rows(node)
            if not parts or fresh[rows].any():
                parts.append(
                    self.of_rows(rows.start + np.flatnonzero(fresh[rows]) if parts else rows)
                )
            self._known[node] = sum(parts[1:], parts[0])
            at = node
            while (at := int(self.tree.parents[at])) not in self._above_known:
                self._above_known.add(at)
        return self._known[node]

    def gains(self, change: Array, rows: slice | Array) -> Array:
        """(rows,): what a change adds to each Gaussian's auxiliary function."""
        shift = self.means[rows] @ change.T.astype(np.float32)
        return np.einsum("gd,gd->g", shift, self.residuals[rows] - 0.5 * self.weights[rows] * shift)

    def gain(self, transforms: Transforms) -> float:
        """What the transforms add to the auxiliary function."""
        chosen, identity = transforms.of_class[self.classes], unit_transform(self.weights.shape[1])
        return sum(
            float(
                self.gains(transforms.matrices[chosen[a]] - identity, slice(a, b)).sum(dtype=float)
            )
            for a, b in pairwise(run_bounds(chosen).tolist())
        )
