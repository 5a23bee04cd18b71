"""Kaldi's feature pipeline: CMVN, then deltas or splicing and LDA."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..base.affine import apply_affine
from ..base.arrays import Array, slices

# Frames at a time, so that a long recording's contexts take no memory.
_BLOCK_FRAMES = 8192


def _context(features: Array, frames: slice, left: int, right: int) -> Array:
    """(frames, left + 1 + right, dim), with the edge frames repeated."""
    at = np.arange(frames.start, frames.stop)[:, None] + np.arange(-left, right + 1)
    return features.take(at, axis=0, mode="clip")


@functools.cache
def _delta_filters(order: int, window: int) -> Array:
    """Each order's filter is the previous one convolved with the first, as in ``add-deltas``."""
    slope = np.arange(-window, window + 1.0)
    slope /= slope @ slope
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], slope))
    reach = order * window
    return np.array([np.pad(taps, reach - len(taps) // 2) for taps in filters], np.float32)


def transform(features: Array, matrix: Array) -> Array:
    """Linear or affine, by the matrix's width, as in ``transform-feats``."""
    matrix = matrix.astype(np.float32)
    if matrix.shape[1] == features.shape[1]:
        return features @ matrix.T
    return apply_affine(matrix, features)


def cmvn_stats(utterances: Iterable[Array]) -> Array | None:
    """(2, dim + 1), as ``compute-cmvn-stats`` has them: sums and the count, then squares."""
    total = None
    for features in utterances:
        sums = np.append(features.sum(axis=0, dtype=float), [len(features)])
        stats = np.stack([sums, np.append(np.square(features, dtype=float).sum(axis=0), [0])])
        total = stats if total is None else total + stats
    return total


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The settings that a model's directory records. With ``lda``, splicing replaces deltas.

    Without either context, the matrix's width tells them.
    """

    norm_means: bool = True
    norm_vars: bool = False
    skip_dims: tuple[int, ...] = ()
    delta_order: int = 2
    delta_window: int = 2
    truncate: int = 0
    left_context: int | None = None
    right_context: int | None = None
    lda: Array | None = None

    def _contexts(self, raw_dim: int) -> tuple[int, int]:
        left, right = self.left_context, self.right_context
        if left is None and right is None and self.lda is not None:
            left = right = self.lda.shape[1] // max(raw_dim, 1) // 2
        return 4 if left is None else left, 4 if right is None else right

    def output_dim(self, raw_dim: int) -> int | None:
        """None if features of this width do not fit."""
        if self.lda is None:
            fits = self.truncate <= raw_dim
            return (self.truncate or raw_dim) * (self.delta_order + 1) if fits else None
        spliced = raw_dim * (sum(self._contexts(raw_dim)) + 1)
        return len(self.lda) if self.lda.shape[1] in (spliced, spliced + 1) else None

    def _normalise(self, features: Array, stats: Array) -> Array:
        count = stats[0, -1]
        mean, scale = stats[0, :-1] / count, np.ones(features.shape[1])
        if self.norm_vars:
            scale = np.maximum(stats[1, :-1] / count - mean**2, 1e-20) ** -0.5
        skipped = [dim for dim in self.skip_dims if 0 <= dim < len(mean)]
        mean[skipped], scale[skipped] = 0, 1
        return (features - mean) * scale

    def __call__(self, features: Array, stats: Array | None) -> Array:
        if self.norm_means and stats is not None:
            features = self._normalise(features, stats)
        features = features.astype(np.float32)
        if self.lda is None:
            features, reach = (
                features[:, : self.truncate or None],
                self.delta_order * self.delta_window,
            )
            left, right, matrix = reach, reach, _delta_filters(self.delta_order, self.delta_window)
        else:
            (left, right), matrix = self._contexts(features.shape[1]), self.lda

        def part(frames: slice) -> Array:
            context = _context(features, frames, left, right)
            if self.lda is None:
                return (matrix @ context).reshape(len(context), -1)
            return transform(context.reshape(len(context), -1), matrix)

        return np.concatenate(
            [*map(part, slices(len(features), _BLOCK_FRAMES))] or [part(slice(0, 0))]
        )
