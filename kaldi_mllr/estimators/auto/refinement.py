"""What ``auto`` adapts beyond the transform: offsets, variances and mixture weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, RunSums, bounds_of, group_sum, run_bounds, slices
from ...gmm.model import Gmms
from ...gmm.stats import NEGLIGIBLE_COUNT, Stats
from ..context import ModelContext
from .offsets import OffsetPosterior, PdfOffsets

# Eq. 14a: the most clusters, and the effective count that holds a cluster's offset at 0.
NUM_CLUSTERS = 256
CLUSTER_TAU = 20.0
# Eq. 17: the counts that hold the overall variance scale at 1, an HMM state's at the overall one,
# and a pdf's at its state's.
GLOBAL_VARIANCE_TAU = 200.0
STATE_VARIANCE_TAU = 100.0
PDF_VARIANCE_TAU = 50.0
# Eq. 18: an offset's posterior variance is missing once from the residuals, once from new speech.
OFFSET_VARIANCE_SCALE = 2.0
# Eq. 18a: the count that holds a pdf's mixture weights.
WEIGHT_TAU = 8.0
# Posteriors from a plain decode hold its mistakes, which a pdf's offsets, variances and weights
# would learn. They then count by half only once the pdf has this count.
UNSUPERVISED_TAU = 200.0


def cluster(points: Array, count: int) -> Array:
    """(n,): each of ``points`` (n, dim) gets the nearest of ``count`` centres, by k-means.

    Two steps from evenly spaced points are enough: neighbours need only mostly stay together.
    """

    def nearest(centres: Array) -> Array:
        halves = (centres**2).sum(axis=1) / 2
        blocks = np.array_split(points, 1 + len(points) // 1000)
        closest = np.concatenate([(block @ centres.T - halves).argmax(axis=1) for block in blocks])
        return np.unique(closest, return_inverse=True)[1]

    first = nearest(points[np.linspace(0, len(points) - 1, count).astype(int)])
    sizes = np.bincount(first)
    return nearest((group_sum(points, first, len(sizes)) / sizes[:, None]).astype(points.dtype))


class Deviations(NamedTuple):
    """Eq. 6: how speech lies around some means, in each Gaussian's own standard deviations.

    For these ``gaussians`` there are ``counts``, the ``residuals`` (seen, dim) of the
    speech's means, and the speech's ``scatter`` (seen, dim) around those. A count may be 0.
    """

    gaussians: Array
    counts: Array
    residuals: Array
    scatter: Array

    def updated(self, rows: Array, new: Deviations) -> Deviations:
        copies = [array.copy() for array in self[1:]]
        for array, values in zip(copies, new[1:], strict=True):
            array[rows] = values
        return Deviations(self.gaussians, *copies)


@dataclass(frozen=True, eq=False)
class Offsets:
    """What moves the transformed ``means`` (gaussians, dim) further (eq. 2), in deviations.

    ``of_gaussians`` has a row for each that was seen and then zeros, and ``row_of`` (gaussians,)
    says which. ``left`` (seen, dim) is the residuals that all offsets leave. ``trust`` (pdfs,) is
    the share of each pdf's own estimates that is applied, and ``widening`` (gaussians,) is 2 V.
    """

    means: Array
    of_pdfs: PdfOffsets
    of_clusters: Array
    of_gaussians: Array
    row_of: Array
    left: Array
    trust: Array
    widening: Array


class Refinement:
    """Equations 13 to 18a for one model.

    Estimating takes time for the Gaussians that were seen, and building GMMs for those asked for.
    """

    def __init__(self, context: ModelContext, points: Array) -> None:
        self._gmms, self._silence = context.gmms, context.silence_pdfs
        self._variances = context.gmms.variances.astype("f4", copy=False)
        self._states = context.states_of_pdfs[1]
        self._clusters = cluster(points, min(NUM_CLUSTERS, 1 + len(points) // 4))

    def standard_deviations(self, gaussians: Array) -> Array:
        return np.sqrt(self._variances.take(gaussians, axis=0))

    def deviations(self, stats: Stats, means: Array) -> Deviations:
        """Around ``means`` (gaussians, dim)."""
        counts = np.where(stats.count > NEGLIGIBLE_COUNT, stats.count, 0).astype("f4")
        residuals, scatter = np.empty((2, len(counts), stats.dim), np.float32)
        for rows in slices(len(counts)):
            gaussians, first = stats.index[rows], stats.first[rows]
            spreads = self.standard_deviations(gaussians)
            observed = first / np.maximum(stats.count[rows, None], NEGLIGIBLE_COUNT)
            residuals[rows] = (observed.astype("f4") - means.take(gaussians, axis=0)) / spreads
            scatter[rows] = np.maximum(stats.second[rows] - observed * first, 0) / spreads**2
        residuals[counts == 0] = scatter[counts == 0] = 0
        return Deviations(stats.index, counts, residuals, scatter)

    def _pdf_counts(self, seen: Deviations) -> Array:
        return np.bincount(self._gmms.pdf_of[seen.gaussians], seen.counts, self._gmms.num_pdfs)

    def _cluster_offsets(self, posterior: OffsetPosterior, seen: Deviations) -> Array:
        """Eq. 14a, (clusters, dim)."""
        of_pdfs = posterior.of_pdfs(seen.residuals).values.astype("f4")
        left = seen.residuals - of_pdfs.take(self._gmms.pdf_of[seen.gaussians], axis=0)
        clusters, counts = self._clusters[seen.gaussians], posterior.effective_counts
        left *= counts[:, None]
        totals = np.bincount(clusters, counts, NUM_CLUSTERS) + CLUSTER_TAU
        return (group_sum(left, clusters, NUM_CLUSTERS) / totals[:, None]).astype("f4")

    def offsets(
        self, seen: Deviations, posterior: OffsetPosterior, means: Array, trusted: bool, last: bool
    ) -> Offsets:
        """Eq. 13 to 15, around the transformed ``means``. Only the ``last`` round has eq. 14a."""
        gmms, pdfs = self._gmms, self._gmms.pdf_of[seen.gaussians]
        of_clusters = np.zeros((NUM_CLUSTERS, gmms.dim), np.float32)
        if last:
            of_clusters = self._cluster_offsets(posterior, seen)
        left = seen.residuals - of_clusters.take(self._clusters[seen.gaussians], axis=0)
        of_pdfs = posterior.of_pdfs(left)
        left -= of_pdfs.values.astype("f4").take(pdfs, axis=0)
        of_gaussians = np.vstack([posterior.of_gaussians(left), np.zeros((1, gmms.dim), "f4")])
        left -= of_gaussians[:-1]
        trust = np.ones(gmms.num_pdfs, np.float32)
        if not trusted:
            counts = self._pdf_counts(seen)
            trust = (counts / (counts + UNSUPERVISED_TAU)).astype("f4")
            left += (1 - trust[pdfs, None]) * (seen.residuals - left)
        row_of = np.full(gmms.num_gaussians, len(pdfs))
        row_of[seen.gaussians] = np.arange(len(pdfs))
        widening = OFFSET_VARIANCE_SCALE * posterior.variances(gmms.pdf_of, seen.gaussians)
        return Offsets(
            means, of_pdfs, of_clusters, of_gaussians, row_of, left, trust, widening.astype("f4")
        )

    def moves(self, offsets: Offsets, gaussians: Array) -> Array:
        """(n, dim): how far the offsets take these Gaussians' means beyond the transform."""
        pdfs = self._gmms.pdf_of[gaussians]
        moves = offsets.of_gaussians.take(offsets.row_of[gaussians], axis=0)
        moves += offsets.of_clusters.take(self._clusters[gaussians], axis=0)
        moves += offsets.of_pdfs.values.take(pdfs, axis=0).astype("f4")
        moves *= offsets.trust[pdfs, None]
        moves *= self.standard_deviations(gaussians)
        return moves

    def _moved_gmms(self, offsets: Offsets, gaussians: Array, scales: Array, added: Array) -> Gmms:
        """Means and variances of these ``gaussians``. ``scales`` and ``added`` are (pdfs, dim)."""
        means, variances = (np.empty((len(gaussians), self._gmms.dim), "f4") for _ in range(2))
        for rows in slices(len(gaussians)):
            chosen, pdfs = gaussians[rows], self._gmms.pdf_of[gaussians[rows]]
            np.add(offsets.means.take(chosen, axis=0), self.moves(offsets, chosen), means[rows])
            block = np.add(scales.take(pdfs, 0), offsets.widening[chosen, None], variances[rows])
            block *= self._variances.take(chosen, axis=0)
            block += added.take(pdfs, axis=0)
        return replace(self._gmms, means=means, variances=variances)

    def between_rounds(self, offsets: Offsets) -> Gmms:
        """The GMMs that share the frames among Gaussians in the next round."""
        ones = np.ones((self._gmms.num_pdfs, self._gmms.dim), np.float32)
        return self._moved_gmms(offsets, np.arange(self._gmms.num_gaussians), ones, 0 * ones)

    def _variance_scales(self, seen: Deviations, left: Array) -> Array:
        """Eq. 17, (pdfs, dim)."""
        gmms, squares = self._gmms, np.square(left)
        squares *= seen.counts[:, None]
        squares += seen.scatter
        # Each pdf's squares, with its count as the last column.
        pdfs, sums = gmms.pdf_of[seen.gaussians], np.zeros((gmms.num_pdfs, gmms.dim + 1))
        bounds = run_bounds(pdfs)
        sums[pdfs[bounds[:-1]], :-1] = RunSums(bounds)(squares)
        sums[:, -1] = self._pdf_counts(seen)
        scales = np.empty((gmms.num_pdfs, gmms.dim))
        for group in (self._silence, ~self._silence):
            total = group @ sums + GLOBAL_VARIANCE_TAU
            scales[group] = total[:-1] / total[-1]
        siblings = group_sum(sums, self._states, self._states.max() + 1)[self._states] - sums
        for part, tau in ((siblings, STATE_VARIANCE_TAU), (sums, PDF_VARIANCE_TAU)):
            scales = (part[:, :-1] + tau * scales) / (part[:, -1:] + tau)
        return scales

    def _weights(self, seen: Deviations, offsets: Offsets, gaussians: Array) -> Array:
        """Eq. 18a."""
        trust, pdfs = offsets.trust, self._gmms.pdf_of[gaussians]
        counts = np.append(seen.counts, [0])[offsets.row_of[gaussians]] * trust[pdfs]
        totals = self._pdf_counts(seen) * trust + WEIGHT_TAU
        return (counts + WEIGHT_TAU * self._gmms.weights[gaussians]) / totals[pdfs]

    def final(
        self,
        seen: Deviations,
        offsets: Offsets,
        transform_variances: Array,
        pdfs: Array | None = None,
    ) -> Gmms:
        """Eq. 18: variances are wide where the means are unsure. ``transform_variances`` is s² T.

        With ``pdfs``, ascending, all others are left without Gaussians.
        """
        gmms, sizes = self._gmms, np.zeros_like(self._gmms.sizes)
        pdfs = np.arange(gmms.num_pdfs) if pdfs is None else pdfs
        gaussians, sizes[pdfs] = gmms.gaussians_of(pdfs), gmms.sizes[pdfs]
        scales = 1 + offsets.trust[:, None] * (self._variance_scales(seen, offsets.left) - 1)
        return replace(
            self._moved_gmms(offsets, gaussians, scales.astype("f4"), transform_variances),
            bounds=bounds_of(sizes),
            weights=self._weights(seen, offsets, gaussians),
        )
