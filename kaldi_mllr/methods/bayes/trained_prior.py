"""What training speakers teach: sums that add up over any number of them, and the estimate."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array
from ...speaker.trained_prior import Learned

Sums = dict[str, Array]
# A sum of outer products is kept as its leading factors, so its size is bounded.
SKETCH_ROWS = 400
DIRECTIONS = 40
FACTORS = 64
# Imagined speakers who do not differ at all: two real ones then count for little.
CAUTION = 10


def leading(rows: Array, count: int) -> Array:
    """At most ``count`` rows whose outer products best add up to those of ``rows``."""
    if len(rows) <= count or not rows.size:
        return rows[:count]
    vectors = np.linalg.eigh(rows @ rows.T)[1][:, ::-1]
    return vectors[:, :count].T @ rows


def speaker_sums(change: Array, offsets: Array) -> Sums:
    """``change`` is (dim, dim + 1), and ``offsets`` (pdfs, dim), or (pdfs, 0) for none."""
    return {
        "speakers": np.ones(()),
        "rows": change[:, :, None] * change[:, None, :],
        "sketch of changes": change.reshape(1, -1),
        "sketch of offsets": offsets.T / np.sqrt(len(change)),
    }


def add_sums(first: Sums, second: Sums) -> Sums:
    total = {}
    for name, array in first.items():
        if name.startswith("sketch"):
            rows = np.concatenate([array, second[name]])
            total[name] = leading(rows, SKETCH_ROWS) if len(rows) > 2 * SKETCH_ROWS else rows
        else:
            total[name] = array + second[name]
    return total


def learn(sums: Sums) -> Learned:
    count, dim = sums["speakers"] + CAUTION, len(sums["rows"])
    directions = leading(sums["sketch of changes"], DIRECTIONS).reshape(-1, dim, dim + 1)
    factors = leading(sums["sketch of offsets"], FACTORS)
    return Learned(
        sums["speakers"], sums["rows"] / count, directions / count**0.5, factors / count**0.5
    )
