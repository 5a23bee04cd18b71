"""From frames to a count, a sum and a sum of squares per Gaussian."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, pairwise, starmap

import numpy as np

from ..base.arrays import Array, bounds_of, run_bounds, slices
from .likelihood import LOG_FLOOR, expand, floored_exp
from .model import Gmms

# With no more than this, a Gaussian has not been seen. A power of two, so alike in both precisions.
NEGLIGIBLE_COUNT = 2.0**-10
# One pdf in a batch: its entries, their cells of Gaussian posteriors, its Gaussians, their number.
_PdfRun = tuple[slice, slice, slice, int]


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

    @staticmethod
    def total(parts: Iterable[Stats], gmms: Gmms) -> Stats:
        """The sum of many, in time that grows with each part and not with the sum so far."""
        parts = (part for part in parts if len(part.index))
        if len(first := list(islice(parts, 2))) < 2:
            return first[0] if first else Stats.empty(gmms.dim)
        # Rows are given out as Gaussians turn up, so memory is touched only for those.
        row_of, used = np.full(gmms.num_gaussians, -1), 0
        moments = np.zeros((gmms.num_gaussians, 2 * gmms.dim + 1))
        for part in chain(first, parts):
            new = part.index[row_of[part.index] < 0]
            row_of[new], used = np.arange(used, used + len(new)), used + len(new)
            for rows in slices(len(part.index)):
                moments[row_of[part.index[rows]]] += part.moments[rows]
        index = np.flatnonzero(row_of >= 0)
        return Stats(index, moments.take(row_of[index], axis=0))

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

    def __sub__(self, part: Stats) -> Stats:
        """Without ``part``, which was added to these."""
        moments = self.moments.copy()
        moments[np.searchsorted(self.index, part.index)] -= part.moments
        # Where the part was all there is, only rounding is left.
        return Stats(self.index, moments).take(moments[:, self.dim] > 1e-5 * self.count)

    def auxiliary(self, gmms: Gmms) -> float:
        """Σ γ log(weight × density)."""
        total = 0.0
        for rows in slices(len(self.index)):
            moments = self.moments[rows]
            form = gmms.form_rows(self.index[rows], np.empty(moments.shape, np.float32))
            total += float(np.einsum("gk,gk->g", moments, form).sum(dtype=float))
        return total


@dataclass(frozen=True, eq=False)
class Batch:
    """Weighted (frame, pdf) entries, sorted by pdf so that each pdf is one matrix product.

    ``features`` is (frames, dim). ``frames``, ``pdfs``, ``weights`` and ``sizes``, the number of
    Gaussians in the pdf, are (entries,). ``gaussian_posteriors``, here and below, has one cell for
    each Gaussian of each entry, end to end. It is set if the input came with them.
    """

    features: Array
    frames: Array
    pdfs: Array
    weights: Array
    sizes: Array
    gaussian_posteriors: Array | None = None

    @cached_property
    def expanded(self) -> Array:
        """(entries, 2 dim + 1): ``[x, 1, x²]`` of each entry's frame."""
        return expand(self.features.take(self.frames, axis=0))

    @cached_property
    def _cell_bounds(self) -> Array:
        return bounds_of(self.sizes)

    @cached_property
    def _bounds(self) -> Array:
        return run_bounds(self.pdfs)

    def _runs(self, gmms: Gmms) -> Iterator[_PdfRun]:
        bounds, pdfs = self._bounds, self.pdfs[self._bounds[:-1]]
        cells = self._cell_bounds[bounds].tolist()
        return zip(
            starmap(slice, pairwise(bounds.tolist())),
            starmap(slice, pairwise(cells)),
            map(slice, gmms.bounds[pdfs].tolist(), gmms.bounds[pdfs + 1].tolist()),
            gmms.sizes[pdfs].tolist(),
            strict=True,
        )

    def by_confidence(self, power: float) -> Batch:
        """Each frame weighted by the share of its likeliest pdf, to this power."""
        if not power:
            return self
        best = np.zeros(len(self.features), np.float32)
        np.maximum.at(best, self.frames, self.weights)
        confidence = best / np.maximum(np.bincount(self.frames, self.weights, len(best)), 1e-30)
        weights = self.weights * confidence[self.frames] ** power
        return replace(self, weights=weights.astype(np.float32))

    def discounted(self, correlation: float) -> Batch:
        """A stay of L frames in a pdf is worth L / (1 + correlation (L - 1)) independent ones."""
        if not correlation:
            return self
        stay = np.cumsum(np.append([0], (np.diff(self.frames) != 1) | (np.diff(self.pdfs) != 0)))
        lengths = np.maximum(np.bincount(stay, self.weights), 1)[stay]
        weights = self.weights / (1 + correlation * (lengths - 1))
        return replace(self, weights=weights.astype(np.float32))

    def score(self, gmms: Gmms, hard: bool = False) -> tuple[Array, float]:
        """Each Gaussian's posterior within its entry, and the weighted log-likelihood.

        With ``hard`` the best Gaussian takes all.
        """
        form, expanded = gmms.linear_form, self.expanded
        scores = np.empty(self._cell_bounds[-1], np.float32)
        for entries, cells, gaussians, size in self._runs(gmms):
            expanded[entries].dot(form[gaussians].T, scores[cells].reshape(-1, size))
        starts = self._cell_bounds[:-1]
        best = np.maximum.reduceat(scores, starts)
        scores -= np.repeat(best, self.sizes)
        if hard:
            scores[scores < 0] = LOG_FLOOR
        totals = np.add.reduceat(floored_exp(scores), starts)
        scores /= np.repeat(totals, self.sizes)
        return scores, float(self.weights.astype(float) @ (best + np.log(totals)))

    def _weighted(self, gaussian_posteriors: Array) -> Array:
        return (
            gaussian_posteriors
            if (self.weights == 1).all()
            else gaussian_posteriors * np.repeat(self.weights, self.sizes)
        )

    def stats(self, gmms: Gmms, gaussian_posteriors: Array) -> Stats:
        """The statistics of every Gaussian of the batch's pdfs."""
        index = gmms.gaussians_of(self.pdfs[self._bounds[:-1]])
        weighted, expanded = self._weighted(gaussian_posteriors), self.expanded
        moments, row = np.empty((len(index), expanded.shape[1]), np.float32), 0
        for entries, cells, _, size in self._runs(gmms):
            weighted[cells].reshape(-1, size).T.dot(expanded[entries], moments[row : row + size])
            row += size
        return Stats(index, moments)

    def expected_form(self, gmms: Gmms, gaussian_posteriors: Array) -> Array:
        """(entries, 2 dim + 1): ``linear_form`` averaged over each entry's Gaussians, weighted."""
        weighted, form = self._weighted(gaussian_posteriors), gmms.linear_form
        expected = np.empty((len(self.pdfs), form.shape[1]), np.float32)
        for entries, cells, gaussians, size in self._runs(gmms):
            weighted[cells].reshape(-1, size).dot(form[gaussians], expected[entries])
        return expected
