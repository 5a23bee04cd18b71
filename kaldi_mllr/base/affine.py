"""Affine transforms, each a (dim, dim + 1) matrix ``[A | b]`` as in Kaldi."""

import numpy as np

from .arrays import Array


def unit_transform(dim: int) -> Array:
    """The transform that changes nothing."""
    return np.eye(dim, dim + 1)


def apply_affine(matrix: Array, vectors: Array) -> Array:
    """``A x + b`` for each row ``x``; ``matrix`` is ``[A | b]``."""
    moved = vectors.dot(matrix[:, :-1].T.copy())
    moved += matrix[:, -1].copy()
    return moved


def compose(second: Array, first: Array) -> Array:
    """The affine transform that applies ``first`` and then ``second``."""
    product = second[:, :-1] @ first
    product[:, -1] += second[:, -1]
    return product


def invert(matrix: Array) -> Array:
    """The transform that undoes ``matrix``."""
    inverse = np.linalg.inv(matrix[:, :-1])
    return np.column_stack([inverse, -inverse @ matrix[:, -1]])
