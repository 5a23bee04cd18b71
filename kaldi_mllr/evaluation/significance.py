"""How sure an error rate is, and whether it differs from the baseline's."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array

RESAMPLES = 2000


def bootstrap_interval(errors: Array, words: Array) -> tuple[float, float]:
    """The 95% interval of the error rate in %, resampling speakers: their utterances are alike."""
    from scipy import stats

    def rate(errors: Array, words: Array, axis: int = -1) -> Array:
        return 100 * errors.sum(axis) / np.maximum(words.sum(axis), 1)

    if len(errors) < 2:
        return float(rate(errors, words)), float(rate(errors, words))
    seeded = np.random.default_rng(0)
    low, high = stats.bootstrap(
        (errors, words),
        rate,
        n_resamples=RESAMPLES,
        paired=True,
        method="percentile",
        random_state=seeded,
    ).confidence_interval
    return float(low), float(high)


def matched_pairs(errors: Array, baseline: Array) -> float:
    """The two-sided p-value that two systems' errors on the same utterances have the same mean."""
    from scipy import stats

    differences = np.asarray(errors, float) - baseline
    if len(differences) < 2 or not differences.any():
        return 1.0
    error = stats.sem(differences)
    return float(2 * stats.norm.sf(abs(differences.mean()) / error)) if error else 0.0
