"""What ``auto`` adapts beyond the transform: offsets, variances and mixture weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...acoustic.model import Gmms
from ...acoustic.stats import Stats
from ...base.arrays import Array, group_sum, run_bounds
from ...speaker.context import ModelContext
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
        found = np.concatenate([(block @ centres.T - halves).argmax(axis=1) for block in blocks])
        return np.unique(found, return_inverse=True)[1]

    first = nearest(points[np.linspace(0, len(points) - 1, count).astype(int)])
    sizes = np.bincount(first)
    return nearest((group_sum(points, first, len(sizes)) / sizes[:, None]).astype(points.dtype))


@dataclass(frozen=True, eq=False)
class Offsets:
    """The means after transform and offsets (eq. 2), and what the last steps need of them.

    ``moves`` (gaussians, dim) is what the means moved beyond the transform, ``trust`` (pdfs,) the
    share of each pdf's own estimates that is applied, and ``widening`` (gaussians,) is 2 V.
    """

    means: Array
    moves: Array
    of_pdfs: PdfOffsets
    trust: Array
    widening: Array


class Refinement:
    """Equations 13 to 18a for one model. ``stats`` below hold only Gaussians that were seen."""

    def __init__(self, context: ModelContext, points: Array) -> None:
        self._gmms, self._silence = context.gmms, context.silence_pdfs
        # Single precision, like Kaldi's own models: these are touched whole in every round.
        self._variances = context.gmms.variances.astype("f4")
        self.deviations = np.sqrt(self._variances)
        self._states = context.states_of_pdfs[1]
        self._clusters = cluster(points, min(NUM_CLUSTERS, 1 + len(points) // 4))

    def _each_gaussian(self, of_pdfs: Array) -> Array:
        return np.repeat(of_pdfs.astype("f4", copy=False), self._gmms.sizes, axis=0)

    def _pdf_counts(self, stats: Stats) -> Array:
        return np.bincount(self._gmms.pdf_of[stats.index], stats.count, self._gmms.num_pdfs)

    def residuals(self, stats: Stats, means: Array) -> Array:
        """Eq. 6, (seen, dim): how far the speech lies from ``means`` (gaussians, dim)."""
        observed = (stats.first / stats.count[:, None]).astype("f4", copy=False)
        return (observed - means[stats.index]) / self.deviations[stats.index]

    def _cluster_offsets(self, posterior: OffsetPosterior, seen: Array, residuals: Array) -> Array:
        """Eq. 14a, (gaussians, dim), from the ``residuals`` that the transform leaves."""
        left = residuals - posterior.of_pdfs(residuals).values[self._gmms.pdf_of[seen]]
        clusters, counts = self._clusters[seen], posterior.effective_counts
        sums = group_sum(counts[:, None] * left, clusters, NUM_CLUSTERS)
        totals = np.bincount(clusters, counts, NUM_CLUSTERS)
        return (sums / (totals + CLUSTER_TAU)[:, None]).astype("f4")[self._clusters]

    def offsets(
        self, stats: Stats, posterior: OffsetPosterior, means: Array, trusted: bool, last: bool
    ) -> Offsets:
        """Eq. 13 to 15, around the transformed ``means``. Only the ``last`` round has eq. 14a."""
        gmms, seen, residuals = self._gmms, stats.index, self.residuals(stats, means)
        of_clusters = self._cluster_offsets(posterior, seen, residuals) if last else None
        left = residuals if of_clusters is None else residuals - of_clusters[seen]
        of_pdfs = posterior.of_pdfs(left)
        # In deviations, until they are scaled below.
        moves = self._each_gaussian(of_pdfs.values)
        if of_clusters is not None:
            moves += of_clusters
        moves[seen] += posterior.of_gaussians(residuals - moves[seen])
        trust = np.ones(gmms.num_pdfs)
        if not trusted:
            counts = self._pdf_counts(stats)
            trust = counts / (counts + UNSUPERVISED_TAU)
            moves *= self._each_gaussian(trust)[:, None]
        moves *= self.deviations
        widening = OFFSET_VARIANCE_SCALE * posterior.variances(gmms.pdf_of, seen)
        return Offsets(means + moves, moves, of_pdfs, trust, widening.astype("f4"))

    def between_rounds(self, offsets: Offsets) -> Gmms:
        """The GMMs that share the frames among Gaussians in the next round."""
        variances = self._variances * (1 + offsets.widening)[:, None]
        return replace(self._gmms, means=offsets.means, variances=variances)

    def _variance_scales(self, stats: Stats, means: Array) -> Array:
        """Eq. 17, (pdfs, dim)."""
        gmms, means, counts = self._gmms, means[stats.index], stats.count[:, None]
        squares = stats.second - means * (2 * stats.first - counts * means)
        squares = np.maximum(squares / self._variances[stats.index], 0)
        # Each pdf's squares, with its count as the last column.
        pdfs, sums = gmms.pdf_of[stats.index], np.zeros((gmms.num_pdfs, gmms.dim + 1))
        starts = run_bounds(pdfs)[:-1]
        sums[pdfs[starts]] = np.add.reduceat(np.hstack([squares, counts]), starts)
        scales = np.empty((gmms.num_pdfs, gmms.dim))
        for group in (self._silence, ~self._silence):
            total = sums[group].sum(axis=0) + GLOBAL_VARIANCE_TAU
            scales[group] = total[:-1] / total[-1]
        siblings = group_sum(sums, self._states, self._states.max() + 1)[self._states] - sums
        for part, tau in ((siblings, STATE_VARIANCE_TAU), (sums, PDF_VARIANCE_TAU)):
            scales = (part[:, :-1] + tau * scales) / (part[:, -1:] + tau)
        return scales

    def _weights(self, stats: Stats, trust: Array) -> Array:
        """Eq. 18a, (gaussians,)."""
        gmms = self._gmms
        counts = np.bincount(stats.index, stats.count, gmms.num_gaussians) * trust[gmms.pdf_of]
        totals = self._pdf_counts(stats) * trust + WEIGHT_TAU
        return (counts + WEIGHT_TAU * gmms.weights) / totals[gmms.pdf_of]

    def final(self, stats: Stats, offsets: Offsets, transform_variances: Array) -> Gmms:
        """Eq. 18: variances are wide where the means are unsure. The last argument is s² T."""
        growth = offsets.trust[:, None] * (self._variance_scales(stats, offsets.means) - 1)
        variances = self._each_gaussian(1 + growth)
        variances += offsets.widening[:, None]
        variances *= self._variances
        variances += self._each_gaussian(transform_variances)
        weights = self._weights(stats, offsets.trust)
        return replace(self._gmms, weights=weights, means=offsets.means, variances=variances)
