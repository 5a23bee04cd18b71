"""The array type, and index arithmetic for ragged arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Rows of a model that are worked on at a time, so that what is made of them stays in the cache.
BLOCK_ROWS = 1024


def slices(length: int, step: int = BLOCK_ROWS) -> Iterator[slice]:
    """From 0 to ``length``."""
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def bounds_of(sizes: Array) -> Array:
    """Where each run starts, followed by the total: (n,) to (n + 1,)."""
    bounds = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=bounds[1:])
    return bounds


def ranges(starts: Array, sizes: Array) -> Array:
    """The concatenation of ``arange(start, start + size)`` over the pairs."""
    bounds = bounds_of(sizes)
    return np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], sizes)


def run_bounds(values: Array) -> Array:
    """Where each run of equal values starts, followed by the length."""
    if not len(values):
        return np.zeros(1, np.int64)
    return np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))


class RunSums:
    """Sums the rows of each run between ``bounds``: (n, width) to (runs, width).

    It adds all second rows at once, then all third ones, which is quicker than ``reduceat``.
    The runs are those of the values' ``rows``, if these are given.
    """

    def __init__(self, bounds: Array, rows: Array | None = None) -> None:
        sizes = np.diff(bounds)
        order = np.argsort(-sizes, kind="stable")
        starts, self._rank = bounds[order], np.argsort(order)
        longer = (-sizes[order]).searchsorted(-np.arange(sizes.max(initial=1)))
        self._layers = [starts[:count] + step for step, count in enumerate(longer.tolist())]
        if rows is not None:
            self._layers = [rows[layer] for layer in self._layers]

    def __call__(self, values: Array) -> Array:
        sums = values.take(self._layers[0], axis=0)
        for rows in self._layers[1:]:
            sums[: len(rows)] += values.take(rows, axis=0)
        return sums.take(self._rank, axis=0)


def group_sum(values: Array, groups: Array, size: int) -> Array:
    """Sum the rows of ``values`` (n, width) that share a group: (size, width)."""
    width = values.shape[1]
    sums = np.zeros(size * width)
    for rows in slices(len(values), max(8 * BLOCK_ROWS, size)):
        cells = (groups[rows, None] * width + np.arange(width)).ravel()
        sums += np.bincount(cells, values[rows].ravel(), size * width)
    return sums.reshape(size, width)


def extend(vectors: Array) -> Array:
    """Append the 1 that multiplies the bias: (n, dim) to (n, dim + 1)."""
    return np.concatenate([vectors, np.ones((len(vectors), 1), vectors.dtype)], axis=1)
