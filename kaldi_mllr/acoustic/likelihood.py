"""Log-likelihoods of many frames under many pdfs, from one matrix product."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array, bounds_of
from .model import Gmms

# Cells of the score matrix at a time, chosen to stay in the processor's cache.
_CELLS = 1 << 18
# exp() of anything lower is denormal in single precision, which is slow and adds nothing.
LOG_FLOOR = -60.0
# Student's t: its degrees of freedom, and its squared scale as a share of the variance.
_FREEDOM, _SQUARED_SCALE = 12.0, 0.62


def expand(features: Array) -> Array:
    """``[x, 1, x²]`` for each frame, to go with ``Gmms.linear_form``."""
    dim = features.shape[1]
    expanded = np.empty((len(features), 2 * dim + 1), np.float32)
    expanded[:, :dim] = features
    expanded[:, dim] = 1
    np.square(features, out=expanded[:, dim + 1 :])
    return expanded


def mixture_sums(scores: Array, sizes: Array) -> Array:
    """The log-sum-exp of each run of Gaussians' ``scores``; the runs have these ``sizes``."""
    starts = bounds_of(sizes)[:-1]
    best = np.maximum.reduceat(scores, starts)
    shares = np.exp(np.maximum(scores - np.repeat(best, sizes), LOG_FLOOR))
    return best + np.log(np.add.reduceat(shares, starts))


class PdfScorer:
    """Scores frames under ``pdfs``, or under all of them."""

    def __init__(self, gmms: Gmms, pdfs: Array | None = None) -> None:
        pdfs = np.arange(gmms.num_pdfs) if pdfs is None else pdfs
        # Largest pdfs first, then all first Gaussians, all second ones and so on: the sum over
        # each mixture becomes a few operations on long slices.
        order = np.argsort(-gmms.sizes[pdfs], kind="stable")
        sizes, starts = gmms.sizes[pdfs[order]], gmms.bounds[pdfs[order]]
        ranks, members = np.nonzero(np.arange(sizes[0])[:, None] < sizes)
        counts = np.bincount(ranks)
        self._layers = list(zip(bounds_of(counts).tolist(), counts.tolist(), strict=False))
        self._form = gmms.linear_form.take(starts[members] + ranks, axis=0)
        self._rank = np.argsort(order)

    def __call__(self, features: Array) -> Array:
        """(frames, pdfs)."""
        expanded, count = expand(features), len(self._rank)
        result = np.empty((len(features), count), np.float32)
        step = max(32, _CELLS // len(self._form))
        for start in range(0, len(features), step):
            scores = self._form @ expanded[start : start + step].T
            layers = [scores[a : a + size] for a, size in self._layers]
            best = layers[0].copy()
            for layer in layers[1:]:
                np.maximum(best[: len(layer)], layer, out=best[: len(layer)])
            for layer in layers:
                layer -= best[: len(layer)]
            np.exp(np.maximum(scores, LOG_FLOOR, out=scores), out=scores)
            for layer in layers[1:]:
                scores[: len(layer)] += layer
            result[start : start + step] = (np.log(scores[:count]) + best)[self._rank].T
        return result


def heavy_tailed_scores(gmms: Gmms, features: Array, pdfs: Array) -> Array:
    """Each frame under its own pdf, with Student's t in each dimension in place of the Gaussian.

    One odd dimension then cannot overrule the others. A constant is left out.
    """
    gaussians, sizes = gmms.gaussians_of(pdfs), gmms.sizes[pdfs]
    used, row = np.unique(gaussians, return_inverse=True)
    variances = gmms.variances[used].astype(np.float32)
    distances = np.repeat(features, sizes, axis=0) - gmms.means[used].astype(np.float32)[row]
    distances *= distances
    distances *= (1 / (_FREEDOM * _SQUARED_SCALE * variances))[row]
    distances += 1
    constants = np.log(np.maximum(gmms.weights[used], 1e-30)) - np.log(variances).sum(axis=1) / 2
    scores = constants[row] - (_FREEDOM + 1) / 2 * np.log(distances, out=distances).sum(axis=1)
    return mixture_sums(scores, sizes)
