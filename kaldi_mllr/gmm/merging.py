"""A model with fewer Gaussians, from merging those within each pdf that lie close together."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array, RunSums, bounds_of, slices
from .model import Gmms

_KMEANS_STEPS = 3
# Gaussians that are clustered in one step.
_BATCH_GAUSSIANS = 4000


def _first_centres(means: Array, precisions: Array, weights: Array, count: int) -> Array:
    """(pdfs, size): the nearest of ``count`` Gaussians, each heavy and far from those before."""
    points, pdfs = means * np.sqrt(precisions.mean(axis=1, keepdims=True)), np.arange(len(means))
    norms = np.einsum("pgd,pgd->pg", points, points)
    distances = np.empty((count, *weights.shape), np.float32)
    for number in range(count):
        chosen = (weights * distances[:number].min(axis=0) if number else weights).argmax(axis=1)
        overlaps = (points @ points[pdfs, chosen, :, None])[:, :, 0]
        distances[number] = norms + norms[pdfs, chosen, None] - 2 * overlaps
    return distances.argmin(axis=0)


def _clusters(gmms: Gmms, gaussians: Array, count: int) -> Array:
    """K-means under the Kullback-Leibler divergence, for ``gaussians`` (pdfs, size)."""
    means, variances = gmms.means.take(gaussians, 0), gmms.variances.take(gaussians, 0)
    weights, dim = (gmms.weights[gaussians] + 1e-9).astype(np.float32), gmms.dim
    # Centred, so that single precision is enough for the squares.
    means = means - means.mean(axis=1, keepdims=True)
    moments = np.concatenate([means, means * means + variances], axis=2)
    nearest = _first_centres(means, 1 / variances, weights, count)
    for _ in range(_KMEANS_STEPS):
        shares = (nearest[:, None] == np.arange(count)[:, None]) * weights[:, None] + 1e-20
        centres = shares @ moments / shares.sum(axis=2, keepdims=True)
        centre = centres[..., :dim]
        spread = np.maximum(centres[..., dim:] - centre**2, variances.min(axis=1, keepdims=True))
        slopes = np.concatenate([-2 * centre / spread, 1 / spread], axis=2)
        constants = (np.log(spread) + centre**2 / spread).sum(axis=2)
        nearest = (moments @ slopes.transpose(0, 2, 1) + constants[:, None]).argmin(axis=2)
    return nearest


def merging_groups(gmms: Gmms, total: int) -> Array:
    """(gaussians,): which of about ``total`` Gaussians each goes into. Every pdf keeps one."""
    counts = np.rint(gmms.sizes * total / gmms.num_gaussians).astype(int).clip(1, gmms.sizes)
    groups = bounds_of(counts)[gmms.pdf_of]
    for size in set(gmms.sizes[counts > 1].tolist()):
        pdfs = np.flatnonzero(gmms.sizes == size)
        for part in slices(len(pdfs), 1 + _BATCH_GAUSSIANS // size):
            gaussians = gmms.bounds[pdfs[part], None] + np.arange(size)
            groups[gaussians] += _clusters(gmms, gaussians, counts[pdfs[0]])
    return np.unique(groups, return_inverse=True)[1]


def merged(gmms: Gmms, groups: Array) -> Gmms:
    """Each of the ``groups`` as one Gaussian, with the group's weight, mean and variance."""
    weights = np.bincount(groups, gmms.weights + 1e-9)
    shares = ((gmms.weights + 1e-9) / weights[groups]).astype(gmms.means.dtype)[:, None]
    sums = RunSums(bounds_of(np.bincount(groups)), np.argsort(groups, kind="stable"))
    terms = shares * gmms.means
    means = sums(terms)
    for rows in slices(len(groups)):
        distances = gmms.means[rows] - means.take(groups[rows], axis=0)
        terms[rows] = shares[rows] * (distances * distances + gmms.variances[rows])
    variances = sums(terms)
    bounds = np.append(np.minimum.reduceat(groups, gmms.bounds[:-1]), [len(weights)])
    return Gmms(bounds, weights, means, variances)


def moved_like(gmms: Gmms, groups: Array, before: Gmms, after: Gmms) -> Gmms:
    """Each Gaussian shifted and widened as its group was, from ``before`` to ``after``."""
    means = (after.means - before.means).take(groups, axis=0)
    variances = (after.variances / before.variances).take(groups, axis=0)
    means += gmms.means
    variances *= gmms.variances
    weights = gmms.weights * (after.weights / before.weights)[groups]
    return replace(gmms, weights=weights, means=means, variances=variances)
