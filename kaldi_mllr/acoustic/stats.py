"""From frames to a count, a sum and a sum of squares per Gaussian."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array, offsets_of, run_bounds
from .likelihood import LOG_FLOOR, expand
from .model import Gmms


@dataclass(frozen=True, eq=False)
class Stats:
    """``moments`` is (n, 2 dim + 1): Σγx, Σγ and Σγx² of the Gaussians in ``index``, ascending.

    One batch is summed in single precision, and batches in double.
    """

    index: Array
    moments: Array

    @staticmethod
    def empty(dim: int) -> Stats:
        return Stats(np.zeros(0, np.int64), np.zeros((0, 2 * dim + 1)))

    @property
    def dim(self) -> int:
        return int(self.moments.shape[1] // 2)

    @property
    def first(self) -> Array:
        return self.moments[:, : self.dim]

    @property
    def count(self) -> Array:
        return self.moments[:, self.dim]

    @property
    def second(self) -> Array:
        return self.moments[:, self.dim + 1 :]

    @property
    def frames(self) -> float:
        return float(self.count.sum(dtype=float))

    def take(self, rows: Array) -> Stats:
        return Stats(self.index[rows], self.moments[rows])

    def __add__(self, other: Stats) -> Stats:
        if not len(self.index):
            return other
        index = np.union1d(self.index, other.index)
        moments = np.zeros((len(index), self.moments.shape[1]))
        for part in (self, other):
            moments[np.searchsorted(index, part.index)] += part.moments
        return Stats(index, moments)

    def auxiliary(self, gmms: Gmms) -> float:
        """Σ γ log(weight × density)."""
        return float(
            np.einsum("gk,gk->g", self.moments, gmms.linear_form[self.index]).sum(dtype=float)
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """Weighted (frame, pdf) entries, sorted by pdf so that each pdf is one matrix product.

    ``sizes`` is the number of Gaussians of each entry's pdf. ``shares``, here and below, has one
    cell for each of those, end to end. It is set if the posteriors came with Gaussians.
    """

    features: Array
    frames: Array
    pdfs: Array
    weights: Array
    sizes: Array
    shares: Array | None = None

    @cached_property
    def expanded(self) -> Array:
        return expand(self.features.take(self.frames, axis=0))

    @cached_property
    def _offsets(self) -> Array:
        return offsets_of(self.sizes)

    @cached_property
    def _bounds(self) -> Array:
        return run_bounds(self.pdfs)

    def _runs(self, gmms: Gmms) -> list[tuple[int, int, int, int, int, int]]:
        """For each pdf: its range of entries, of shares and of Gaussians."""
        bounds, pdfs = self._bounds, self.pdfs[self._bounds[:-1]]
        cells = self._offsets[bounds]
        edges = (bounds[:-1], bounds[1:], cells[:-1], cells[1:])
        columns = (*edges, gmms.offsets[pdfs], gmms.offsets[pdfs + 1])
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def discounted(self, correlation: float) -> Batch:
        """A stay of L frames in a pdf is worth L / (1 + correlation (L - 1)) independent ones."""
        if not correlation:
            return self
        stay = np.cumsum(np.append(0, (np.diff(self.frames) != 1) | (np.diff(self.pdfs) != 0)))
        lengths = np.maximum(np.bincount(stay, self.weights), 1)[stay]
        weights = self.weights / (1 + correlation * (lengths - 1))
        return replace(self, weights=weights.astype(np.float32))

    def score(self, gmms: Gmms, hard: bool = False) -> tuple[Array, float]:
        """Each Gaussian's share of its entry, and the weighted log-likelihood.

        With ``hard`` the best Gaussian takes all.
        """
        form, expanded = gmms.linear_form, self.expanded
        scores = np.empty(self._offsets[-1], np.float32)
        for a, b, c, d, g, h in self._runs(gmms):
            expanded[a:b].dot(form[g:h].T, scores[c:d].reshape(b - a, h - g))
        starts = self._offsets[:-1]
        best = np.maximum.reduceat(scores, starts)
        scores -= np.repeat(best, self.sizes)
        if hard:
            scores[scores < 0] = LOG_FLOOR
        np.exp(np.maximum(scores, LOG_FLOOR, out=scores), out=scores)
        totals = np.add.reduceat(scores, starts)
        scores /= np.repeat(totals, self.sizes)
        return scores, float(self.weights.astype(float) @ (best + np.log(totals)))

    def _weighted(self, shares: Array) -> Array:
        return shares if (self.weights == 1).all() else shares * np.repeat(self.weights, self.sizes)

    def stats(self, gmms: Gmms, shares: Array) -> Stats:
        index = gmms.gaussians_of(self.pdfs[self._bounds[:-1]])
        weighted, expanded = self._weighted(shares), self.expanded
        moments, row = np.empty((len(index), expanded.shape[1]), np.float32), 0
        for a, b, c, d, g, h in self._runs(gmms):
            weighted[c:d].reshape(b - a, h - g).T.dot(expanded[a:b], moments[row : row + h - g])
            row += h - g
        return Stats(index, moments)

    def expected_form(self, gmms: Gmms, shares: Array) -> Array:
        """(entries, 2 dim + 1): ``linear_form`` averaged over each entry's Gaussians, weighted."""
        weighted, form = self._weighted(shares), gmms.linear_form
        expected = np.empty((len(self.pdfs), form.shape[1]), np.float32)
        for a, b, c, d, g, h in self._runs(gmms):
            weighted[c:d].reshape(b - a, h - g).dot(form[g:h], expected[a:b])
        return expected
