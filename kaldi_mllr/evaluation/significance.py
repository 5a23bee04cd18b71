"""How sure an error rate is, and whether it differs from the baseline's."""

from __future__ import annotations

import math

import numpy as np

from ..base.arrays import Array

RESAMPLES = 2000


def bootstrap_interval(errors: Array, words: Array) -> tuple[float, float]:
    """The 95% interval of the error rate in %, resampling speakers: their utterances are alike."""
    picks = np.random.default_rng(0).integers(len(errors), size=(RESAMPLES, len(errors)))
    rates = 100 * errors[picks].sum(axis=1) / np.maximum(words[picks].sum(axis=1), 1)
    low, high = np.percentile(rates, [2.5, 97.5])
    return float(low), float(high)


def matched_pairs(errors: Array, baseline: Array) -> float:
    """The two-sided p-value that two systems' errors on the same utterances have the same mean."""
    differences = np.asarray(errors, float) - baseline
    if len(differences) < 2 or not differences.any():
        return 1.0
    spread = differences.std(ddof=1) / math.sqrt(len(differences))
    return math.erfc(abs(differences.mean()) / spread / math.sqrt(2)) if spread else 0.0
