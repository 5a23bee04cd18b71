"""Log-likelihoods of many frames under many pdfs, from one matrix product."""

import numpy as np

from ..base.arrays import BLOCK_ROWS, Array, bounds_of, slices
from .model import Gmms

# Scores at a time, chosen to stay in the processor's cache.
_CELLS = 100_000
# Fewer frames at a time would leave the matrix product waiting for memory.
_FRAMES = 256
# A tile is padded to its largest pdf, so it takes none with less than this share of that size.
_MIN_FILL = 0.7
# exp() of anything lower is denormal in single precision, which is slow and adds nothing.
LOG_FLOOR = -60.0
_FLOOR, _CEILING = np.float32(LOG_FLOOR), np.float32(0)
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


def floored_exp(scores: Array) -> Array:
    """Of scores up to 0, in place."""
    # With both limits, clip is quicker than maximum with one.
    return np.exp(scores.clip(_FLOOR, _CEILING, out=scores), out=scores)


def mixture_sums(scores: Array, sizes: Array) -> Array:
    """The log-sum-exp of each run of Gaussians' ``scores``; the runs have these ``sizes``."""
    starts = bounds_of(sizes)[:-1]
    best = np.maximum.reduceat(scores, starts)
    shares = floored_exp(scores - np.repeat(best, sizes))
    return best + np.log(np.add.reduceat(shares, starts))


def aligned_scores(gmms: Gmms, features: Array, pdfs: Array) -> Array:
    """Each frame's log-likelihood under its own pdf."""
    scores = np.empty(len(pdfs), np.float32)
    for frames in slices(len(pdfs), 1 + BLOCK_ROWS * gmms.num_pdfs // gmms.num_gaussians):
        sizes = gmms.sizes[pdfs[frames]]
        form = gmms.linear_form.take(gmms.gaussians_of(pdfs[frames]), axis=0)
        expanded = np.repeat(expand(features[frames]), sizes, axis=0)
        scores[frames] = mixture_sums(np.einsum("gk,gk->g", form, expanded), sizes)
    return scores


class PdfScorer:
    """Scores frames under ``pdfs``, or under all of them. It copies only their Gaussians."""

    def __init__(self, gmms: Gmms, pdfs: Array | None = None) -> None:
        pdfs = np.arange(gmms.num_pdfs) if pdfs is None else pdfs
        order = np.argsort(-gmms.sizes[pdfs], kind="stable")
        sizes, starts = gmms.sizes[pdfs[order]], gmms.bounds[pdfs[order]]
        self._rank, self._tiles, first = np.argsort(order), list[tuple[slice, Array]](), 0
        # A tile is pdfs of about one size, as (Gaussian, pdf, 2 dim + 1): the sum over each
        # mixture is then a few operations on long rows.
        while first < len(order):
            size = sizes.item(first)
            similar = int((-sizes).searchsorted(-_MIN_FILL * size, "right"))
            tile = slice(first, min(similar, first + max(_CELLS // _FRAMES // size, 1)))
            ranks = np.arange(size)[:, None]
            form = gmms.linear_form.take(starts[tile] + ranks, axis=0, mode="clip")
            np.copyto(form[:, :, gmms.dim], -1e30, where=ranks >= sizes[tile])
            self._tiles.append((tile, form))
            first = tile.stop

    @property
    def nbytes(self) -> int:
        return sum(form.nbytes for _, form in self._tiles)

    def __call__(self, features: Array, rough: bool = False) -> Array:
        """(frames, pdfs). If ``rough``, a pdf's best Gaussian stands for it: a third less work."""
        result = np.empty((len(features), len(self._rank)), np.float32)
        for start in range(0, len(features), _FRAMES):
            expanded = expand(features[start : start + _FRAMES]).T.copy()
            best, sums = np.empty((2, len(self._rank), expanded.shape[1]), np.float32)
            for tile, form in self._tiles:
                scores = form.reshape(-1, form.shape[2]).dot(expanded).reshape(*form.shape[:2], -1)
                np.maximum.reduce(scores, out=best[tile])
                if not rough:
                    scores -= best[tile]
                    np.add.reduce(floored_exp(scores), out=sums[tile])
            if not rough:
                best += np.log(sums, out=sums)
            result[start : start + _FRAMES] = best[self._rank].T
        return result


def heavy_tailed_scores(gmms: Gmms, features: Array, pdfs: Array) -> Array:
    """Each frame under its own pdf, with Student's t in each dimension in place of the Gaussian.

    One odd dimension then cannot overrule the others. A constant is left out.
    """
    ones, scores = np.ones(gmms.dim, np.float32), np.empty(len(pdfs), np.float32)
    variances = gmms.variances.astype(np.float32, copy=False)
    order = np.argsort(pdfs, kind="stable")
    step = 1 + _CELLS * len(pdfs) // (gmms.dim * int(gmms.sizes[pdfs].sum()) + 1)
    for entries in (order[part] for part in slices(len(order), step)):
        gaussians, sizes = gmms.gaussians_of(pdfs[entries]), gmms.sizes[pdfs[entries]]
        used, row = np.unique(gaussians, return_inverse=True)
        spreads = variances.take(used, axis=0)
        constants = np.log(np.maximum(gmms.weights[used], 1e-30)) - np.log(spreads).dot(ones) / 2
        terms = np.repeat(features[entries], sizes, axis=0)
        terms -= gmms.means.take(gaussians, axis=0)
        terms *= terms
        terms *= (1 / (_FREEDOM * _SQUARED_SCALE) / spreads).take(row, axis=0)
        terms += 1
        tails = (_FREEDOM + 1) / 2 * np.log(terms, out=terms).dot(ones)
        scores[entries] = mixture_sums(constants[row] - tails, sizes)
    return scores
