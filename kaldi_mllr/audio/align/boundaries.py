"""Phone boundaries finer than a frame, from their posteriors around the best path.

Frames overlap and their deltas reach further still, so several positions of a boundary are about
equally likely. The middle of those errs less than the single best.
"""

import numpy as np

from ...base.arrays import Array
from ...gmm.likelihood import PdfScorer
from ...gmm.model import Gmms, Transitions

# The most frames that a boundary can move.
REACH = 8
# The weight of the log-likelihoods. A lower one spreads the posteriors.
POSTERIOR_SCALE = 0.1
_CHUNK = 48


def _gains(gmms: Gmms, features: Array, starts: Array, pdfs: Array) -> Array:
    """(boundaries, 2 REACH + 1): what moving each one alone adds to the log-likelihood.

    Boundary k lies at frame ``starts[k]``, between ``pdfs[k]`` and ``pdfs[k + 1]``.
    """
    gains = np.zeros((len(starts), 2 * REACH + 1), np.float32)
    for at in range(0, len(starts), _CHUNK):
        around = starts[at : at + _CHUNK, None] + np.arange(-REACH, REACH)
        frames, rows = np.unique(around.clip(0, len(features) - 1), return_inverse=True)
        used, columns = np.unique(pdfs[at : at + _CHUNK + 1], return_inverse=True)
        scores, rows = PdfScorer(gmms, used)(features[frames]), rows.reshape(around.shape)
        ahead = scores[rows, columns[:-1, None]] - scores[rows, columns[1:, None]]
        gains[at : at + _CHUNK, 1:] = ahead.cumsum(axis=1)
    return gains


def _messages(weights: Array, gaps: Array) -> Array:
    """The log of the total weight of all earlier boundaries, for each position of each one.

    ``gaps`` are the distances between them on the best path. Every state keeps at least a frame.
    """
    messages, positions = np.zeros_like(weights), np.arange(weights.shape[1])
    latest = np.minimum(positions + gaps[:, None] - 1, positions[-1])
    message, running_total = messages[0], np.logaddexp.accumulate
    for weight, allowed, following in zip(weights, latest, messages[1:], strict=False):
        following[:] = message = running_total(message + weight)[allowed]
    return messages


def posterior_bounds(
    transitions: Transitions, gmms: Gmms, features: Array, alignment: Array, bounds: Array
) -> tuple[Array, Array]:
    """For each of the alignment's phone ``bounds``: the mean of its posterior, and the standard
    deviation, in frames."""
    starts = np.flatnonzero(~transitions.is_loop[alignment])[1:]
    if len(bounds) <= 2:
        return bounds.astype(float), np.zeros(len(bounds))
    pdfs = transitions.pdf_of[alignment[np.append(starts, [len(alignment)]) - 1]]
    weights = POSTERIOR_SCALE * _gains(gmms, features, starts, pdfs)
    positions = np.arange(-REACH, REACH + 1, dtype=np.float32)
    weights[
        (positions < 1 - starts[:, None]) | (positions >= len(alignment) - starts[:, None])
    ] = -np.inf
    gaps = np.diff(starts)
    total = weights + _messages(weights, gaps)
    total += _messages(weights[::-1, ::-1], gaps[::-1])[::-1, ::-1]
    posteriors = np.exp(total - total.max(axis=1, keepdims=True))
    posteriors /= posteriors.sum(axis=1, keepdims=True)
    means = (posteriors * positions).sum(axis=1)
    spreads = np.sqrt((posteriors * (positions - means[:, None]) ** 2).sum(axis=1))
    at = starts.searchsorted(bounds[1:-1])
    return np.concatenate([[0], (starts + means)[at], [len(alignment)]]), np.pad(spreads[at], 1)
