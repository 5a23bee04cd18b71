"""Training a prior: sums that add up over any number of speakers, and the estimate (eq. 21)."""

import numpy as np

from ...base.arrays import Array
from ..trained_prior import TrainedPrior

Sums = dict[str, Array]
# A sum of outer products is kept as its leading factors, so its size is bounded.
SKETCH_ROWS = 400
NUM_DIRECTIONS = 40
NUM_FACTORS = 64
# Imagined speakers who do not differ at all: two real ones then count for little.
PSEUDO_SPEAKERS = 10


def leading_factors(rows: Array, count: int) -> Array:
    """At most ``count`` rows whose outer products best add up to those of ``rows`` (n, width)."""
    if len(rows) <= count or not rows.size:
        return rows[:count]
    vectors = np.linalg.eigh(rows @ rows.T)[1][:, ::-1]
    return vectors[:, :count].T @ rows


def speaker_sums(change: Array, offsets: Array) -> Sums:
    """One speaker's sums: ``change`` is W (dim, dim + 1), ``offsets`` f (pdfs, dim or 0)."""
    return {
        "speakers": np.ones(()),
        "rows": change[:, :, None] * change[:, None, :],
        "sketch of changes": change.reshape(1, -1),
        "sketch of offsets": offsets.T / np.sqrt(len(change)),
    }


def add_sums(first: Sums, second: Sums) -> Sums:
    """The sum of two. Sketches are stacked, since their rows stand for outer products."""
    total = {}
    for name, array in first.items():
        if name.startswith("sketch"):
            rows = np.concatenate([array, second[name]])
            total[name] = (
                leading_factors(rows, SKETCH_ROWS) if len(rows) > 2 * SKETCH_ROWS else rows
            )
        else:
            total[name] = array + second[name]
    return total


def estimate_prior(sums: Sums) -> TrainedPrior:
    """Eq. 20."""
    count, dim = sums["speakers"] + PSEUDO_SPEAKERS, len(sums["rows"])
    directions = leading_factors(sums["sketch of changes"], NUM_DIRECTIONS).reshape(
        -1, dim, dim + 1
    )
    factors = leading_factors(sums["sketch of offsets"], NUM_FACTORS)
    return TrainedPrior(
        sums["speakers"], sums["rows"] / count, directions / count**0.5, factors / count**0.5
    )
