"""Which words of an alignment with gaps are sure enough to narrow the next search."""

from __future__ import annotations

import numpy as np

from ..acoustic.verifier import STRONG
from ..base.arrays import Array
from .aligned import Aligned
from .gaps import GARBAGE

# A frame is an anchor if the words have so much evidence within so many frames, both before and
# after it, at this cost for a gap. A search that is lost finds some by chance, but no firm ones.
_SIDES = {False: (STRONG / 2, 120, 0.0), True: (1.25 * STRONG, 250, STRONG / 3)}
# The words by which a search may differ from an anchor.
_SLACK = 2


def open_words(guide: Aligned | None, frames: int, count: int, firm: bool = False) -> Array:
    """(frames, 2): the first and last of ``count`` words that a ``guide``'s anchors allow."""
    if guide is None:
        return np.tile([0, count], (frames, 1))
    positions, at, (gain, span, cost) = guide.positions, np.arange(frames), _SIDES[firm]
    opens_gap = np.diff(positions == GARBAGE, prepend=False) & (positions == GARBAGE)
    totals = np.append(0, np.cumsum(guide.word_evidence - cost * opens_gap))
    before, after = (totals[(at + side).clip(0, frames)] for side in (-span, span))
    is_anchor = (np.minimum(totals[at] - before, after - totals[at]) > gain) & (positions >= 0)
    if firm:
        # A firm anchor does not stand alone.
        counts = np.append(0, np.cumsum(is_anchor))
        is_anchor &= counts[(at + span).clip(0, frames)] - counts[(at - span).clip(0)] >= span / 3
    first = np.maximum.accumulate(np.where(is_anchor, positions - _SLACK, 0))
    last = np.minimum.accumulate(np.where(is_anchor, positions + _SLACK, count)[::-1])[::-1]
    return np.column_stack([first, last])
