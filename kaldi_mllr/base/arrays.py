"""The array type, and index arithmetic for ragged arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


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


def group_sum(values: Array, groups: Array, size: int) -> Array:
    """Sum the rows of ``values`` (n, width) that share a group: (size, width)."""
    width = values.shape[1]
    cells = (groups[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, values.ravel(), size * width).reshape(size, width)


def extend(vectors: Array) -> Array:
    """Append the 1 that multiplies the bias: (n, dim) to (n, dim + 1)."""
    return np.concatenate([vectors, np.ones((len(vectors), 1), vectors.dtype)], axis=1)
