"""How sure an error rate is, and whether it differs from the baseline's."""

import numpy as np

from ..base.arrays import Array


def ratio_interval(numerators: Array, denominators: Array) -> tuple[float, float]:
    """The 95% interval of one sum over another, from two or more speakers' terms.

    It is Student's interval on the jackknife's standard error; a bootstrap is far too narrow for
    few speakers. A few speakers make most errors, so the upper end is found on a log scale.
    """
    from scipy import stats

    count, top, bottom = len(numerators), numerators.sum(), denominators.sum()
    others = (top - numerators) / np.maximum(bottom - denominators, 0.5)
    # However alike the speakers, the errors are counts and vary as counts do.
    error = max(np.sqrt((count - 1) * others.var()), np.sqrt(max(top, 1)) / max(bottom, 1) / 2)
    ratio, reach = top / max(bottom, 1), stats.t.ppf(0.975, count - 1) * error
    high = max(ratio + reach, ratio * np.exp(min(reach / ratio, np.log(10))) if ratio else 0)
    return float(max(ratio - reach, 0)), float(high)


def rate_interval(errors: Array, words: Array) -> tuple[float, float] | None:
    """Of the error rate in %, from each speaker's counts. One speaker says nothing of others."""
    if len(errors) < 2:
        return None
    low, high = ratio_interval(errors, words)
    return 100 * low, 100 * min(high, max(1.0, (errors / np.maximum(words, 1)).max()))


def matched_pairs(errors: Array, baseline: Array) -> float | None:
    """The two-sided p-value that two systems' errors on the same utterances have the same mean.

    None if the differences do not vary, since their spread is then unknown.
    """
    from scipy import stats

    if len(np.unique(np.subtract(errors, baseline))) < 2:
        return None
    return float(stats.ttest_rel(errors, baseline).pvalue)


def change_interval(differences: Array, words: Array) -> tuple[float, float] | None:
    """Of the change in the error rate, in points, from each speaker's own change in errors."""
    from scipy import stats

    if (count := len(words)) < 2:
        return None
    others = (differences.sum() - differences) / (words.sum() - words)
    reach = stats.t.ppf(0.975, count - 1) * np.sqrt((count - 1) * others.var())
    change = differences.sum() / words.sum()
    return float(100 * (change - reach)), float(100 * (change + reach))
