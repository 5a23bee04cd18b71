"""Finding the place in a transcript again, after a passage so long that a beam cannot skip it.

A few seconds of speech are sought among all the words that are still open. Each find splits the
speech and the words in two (Moreno and others, 1998). A corridor is as ``open_words`` gives it.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

from ..base.arrays import Array, run_bounds

PROBE_FRAMES = 600
# Where a stretch is tried, in this order. Those near its ends find where the unmatched part begins.
_PLACES = (1 / 2, 1 / 4, 3 / 4, 1 / 8, 7 / 8, 1 / 32, 31 / 32)
# With fewer open words, or fewer frames, the full search costs no more than probing.
_MANY_WORDS, _MANY_FRAMES = 100, 4 * PROBE_FRAMES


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


def without_strays(corridor: Array, most_cells: int) -> Array:
    """A larger stretch in which no probe fitted keeps only the words that are near its ends."""
    corridor = corridor.copy()
    for start, stop in _stretches(corridor, 0, len(corridor)):
        (first, last), middle = corridor[start].tolist(), (start + stop) // 2
        if (stop - start) * (last - first) > most_cells:
            corridor[start : middle - PROBE_FRAMES // 2, 1] = first + _MANY_WORDS
            corridor[middle + PROBE_FRAMES // 2 : stop, 0] = last - _MANY_WORDS
    return corridor
