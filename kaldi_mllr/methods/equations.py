"""The normal equations of MLLR, for the tree nodes that a method asks for.

They are written for the change ``[A - I | b]``, so an entry that is left out stays as in the
identity and a gain is never the difference of two large numbers.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, extend
from ..speech import Setup
from ..stats import Stats

_CHUNK_CELLS = 100_000
# A Gaussian with less than this count does not make a node's equations any less singular.
SEEN = 0.01
# Kaldi's bound on the condition number, applied to the pivots of the equilibrated matrix.
_MIN_PIVOT = 1e-9


@functools.cache
def packed_index(size: int) -> Array:
    """(size, size): where each cell of a symmetric matrix stands in its upper triangle."""
    index = np.zeros((size, size), np.int64)
    upper = np.triu_indices(size)
    index[upper] = index.T[upper] = np.arange(len(upper[0]))
    return index


def packed_gram(weights: Array, vectors: Array) -> Array:
    """Upper triangles of Σ_n weights[n, d] v_n v_nᵀ for each d: (dim, size (size + 1) / 2)."""
    size = vectors.shape[1]
    cells = size * (size + 1) // 2
    gram = np.zeros((weights.shape[1], cells))
    step = max(64, _CHUNK_CELLS // cells)
    for start in range(0, len(vectors), step):
        columns = np.ascontiguousarray(vectors[start : start + step].T)
        outer, row = np.empty((cells, columns.shape[1]), vectors.dtype), 0
        for i in range(size):
            np.multiply(columns[i], columns[i:], outer[row : row + size - i])
            row += size - i
        gram += weights[start : start + step].T @ outer.T
    return gram


def solve_positive(grams: Array, targets: Array) -> Array | None:
    """Solve (rows, n, n) symmetric systems for (rows, n); None if any is singular."""
    diagonals = np.einsum("dii->di", grams)
    try:
        pivots = np.einsum("dii->di", np.linalg.cholesky(grams)) ** 2
        if not (pivots > _MIN_PIVOT * diagonals).all():
            return None
        return np.linalg.solve(grams, targets[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return None


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """Row d of the change solves ``gram[d] @ row = target[d]``; the bias is the last column."""

    packed: Array
    target: Array

    @property
    def gram(self) -> Array:
        """(dim, dim + 1, dim + 1)."""
        return self.packed.take(packed_index(self.target.shape[1]), axis=1)

    @property
    def own_columns(self) -> Array:
        """(dim, dim + 1): ``gram[d]`` times row d of the identity."""
        dim = len(self.target)
        return np.take_along_axis(self.packed, packed_index(dim + 1)[:dim], axis=1)

    def __add__(self, other: NormalEquations) -> NormalEquations:
        return NormalEquations(self.packed + other.packed, self.target + other.target)

    def gain(self, change: Array) -> float:
        """How far a change raises the auxiliary function."""
        curvature = (self.gram @ change[:, :, None])[:, :, 0]
        return float(np.vdot(change, self.target - 0.5 * curvature))


class TreeEquations:
    """One speaker's equations over a tree. Asking for children first lets parents reuse them.

    With ``least_squares`` the variances are ignored (Navarro and others, eq. 1).
    """

    def __init__(self, setup: Setup, stats: Stats, least_squares: bool = False) -> None:
        self.tree, gmms = setup.tree, setup.gmms
        kept = np.flatnonzero(stats.count > 1e-9)
        position = self.tree.spans[setup.classes[stats.index[kept]], 0]
        order = np.argsort(position, kind="stable")
        # In depth-first order, the Gaussians under any node are one slice.
        stats = stats.take(kept[order])
        self._slices = np.searchsorted(position[order], self.tree.spans)
        self.classes = setup.classes[stats.index]
        self.means = extend(gmms.means[stats.index])
        precisions = 1.0 if least_squares else 1 / gmms.variances[stats.index]
        count = stats.count[:, None]
        self.weights = np.broadcast_to(count * precisions, stats.first.shape)
        self.residuals = (stats.first - count * self.means[:, :-1]) * precisions
        self.counts = self._totals(stats.count)
        self.seen = self._totals(stats.count > SEEN)
        self._known: dict[int, NormalEquations] = {}
        self._above_known: set[int] = set()

    def _totals(self, values: Array) -> Array:
        running = np.concatenate([[0], np.cumsum(values)])
        return running[self._slices[:, 1]] - running[self._slices[:, 0]]

    def rows(self, node: int) -> slice:
        return slice(*self._slices[node])

    def of_rows(self, rows: slice | Array) -> NormalEquations:
        means = self.means[rows]
        return NormalEquations(
            packed_gram(self.weights[rows], means), self.residuals[rows].T @ means
        )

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
            self._known[node] = sum(parts, self.of_rows(rows.start + np.flatnonzero(fresh[rows])))
            at = node
            while (at := int(self.tree.parents[at])) not in self._above_known:
                self._above_known.add(at)
        return self._known[node]

    def gains(self, change: Array, rows: slice | Array) -> Array:
        """(rows,): what a change adds to each Gaussian's auxiliary function."""
        shift = self.means[rows] @ change.T
        return np.einsum("gd,gd->g", shift, self.residuals[rows] - 0.5 * self.weights[rows] * shift)
