"""Narrowing a search with gaps to a corridor: for each frame, the first and last word it may be.

Anchors, which are words that surely fit, bound the corridor. After a passage so long that a beam
cannot skip it, a probe seeks a few seconds of speech among all the words that are still open. Each
match splits the speech and the words in two (Moreno and others, 1998).
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..acoustic.verifier import STRONG_EVIDENCE
from ..base.arrays import Array, run_bounds
from .aligned import Aligned
from .gaps import GARBAGE

# A frame is an anchor if the words have so much evidence within so many frames, both before and
# after it, at this cost for a gap. A search that is lost finds some by chance, but no firm ones.
_SIDES = {
    False: (STRONG_EVIDENCE / 2, 120, 0.0),
    True: (1.25 * STRONG_EVIDENCE, 250, STRONG_EVIDENCE / 3),
}
# The words by which a search may differ from an anchor.
_SLACK = 2
PROBE_FRAMES = 600
# Where a stretch is tried, in this order. Those near its ends find where the unmatched part begins.
_PLACES = (1 / 2, 1 / 4, 3 / 4, 1 / 8, 7 / 8, 1 / 32, 31 / 32)
# With fewer open words, or fewer frames, the full search costs no more than probing.
_MANY_WORDS, _MANY_FRAMES = 100, 4 * PROBE_FRAMES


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


def _stretches(corridor: Array, start: int, stop: int) -> list[tuple[int, int]]:
    """Those without an anchor that are worth probing."""
    edges = start + run_bounds(corridor[start:stop].sum(axis=1))
    return [
        (a, b)
        for a, b in pairwise(edges.tolist())
        if b - a >= _MANY_FRAMES and corridor[a, 1] - corridor[a, 0] > _MANY_WORDS
    ]


def probed(corridor: Array, probe: Callable[[slice, Array], Array]) -> Array:
    """``probe`` takes some frames and their corridor, and returns the one that they show."""
    corridor = corridor.copy()
    pending = _stretches(corridor, 0, len(corridor))
    while pending:
        start, stop = pending.pop()
        tried: list[int] = []
        # With no anchor anywhere, it is most likely the transcript of another recording.
        for place in _PLACES[:3] if stop - start == len(corridor) else _PLACES:
            at = start + int(place * (stop - start - PROBE_FRAMES))
            if any(abs(at - other) < PROBE_FRAMES for other in tried):
                continue
            tried.append(at)
            frames = slice(at, at + PROBE_FRAMES)
            shown = probe(frames, corridor[frames]).clip(*corridor[at])
            if (shown != corridor[frames]).any():
                corridor[frames] = shown
                corridor[start:at, 1], corridor[frames.stop : stop, 0] = shown[0, 1], shown[-1, 0]
                pending += _stretches(corridor, start, stop)
                break
    return corridor


def narrowed_to_ends(corridor: Array, max_cells: int) -> Array:
    """A larger stretch in which no probe fitted keeps only the words that are near its ends."""
    corridor = corridor.copy()
    for start, stop in _stretches(corridor, 0, len(corridor)):
        (first, last), middle = corridor[start].tolist(), (start + stop) // 2
        if (stop - start) * (last - first) > max_cells:
            corridor[start : middle - PROBE_FRAMES // 2, 1] = first + _MANY_WORDS
            corridor[middle + PROBE_FRAMES // 2 : stop, 0] = last - _MANY_WORDS
    return corridor
