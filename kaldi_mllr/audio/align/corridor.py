"""Narrowing a search with gaps to a corridor: for each frame, the first and last word it may be.

Anchors, which are words that surely fit, bound the corridor. After a passage so long that a beam
cannot skip it, a probe seeks a few seconds of speech among all the words that are still open. Each
match splits the speech and the words in two (Moreno and others, 1998).
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...adapt.fit.verifier import STRONG_EVIDENCE
from ...base.arrays import Array, bounds_of, run_bounds
from ...gmm.model import Transitions
from .aligned import Aligned
from .gaps import GARBAGE


class _AnchorRule(NamedTuple):
    """A frame is an anchor if the words have ``min_evidence`` within ``span`` frames, both before
    and after it."""

    min_evidence: float
    span: int
    gap_cost: float


# A search that is lost finds some loose anchors by chance, but no firm ones.
_LOOSE_ANCHOR = _AnchorRule(STRONG_EVIDENCE / 2, 120, 0.0)
_FIRM_ANCHOR = _AnchorRule(1.25 * STRONG_EVIDENCE, 250, STRONG_EVIDENCE / 3)
# The words by which a search may differ from an anchor.
_SLACK = 2
PROBE_FRAMES, _CONTEXT_FRAMES = 600, 200
# Where a stretch is tried, in this order. Those near its ends find where the unmatched part begins.
_PROBE_POSITIONS = (1 / 2, 1 / 4, 3 / 4, 1 / 8, 7 / 8, 1 / 32, 31 / 32)
# With fewer open words, or fewer frames, the full search costs no more than probing.
_MANY_WORDS, _MANY_FRAMES = 100, 4 * PROBE_FRAMES


def word_bounds(guide: Aligned | None, frames: int, count: int, firm: bool = False) -> Array:
    """(frames, 2): the first and last of ``count`` words that a ``guide``'s anchors allow."""
    if guide is None:
        return np.tile([0, count], (frames, 1))
    positions, at = guide.positions, np.arange(frames)
    min_evidence, span, cost = _FIRM_ANCHOR if firm else _LOOSE_ANCHOR
    opens_gap = np.diff(positions == GARBAGE, prepend=False) & (positions == GARBAGE)
    totals = np.append([0], np.cumsum(guide.word_evidence - cost * opens_gap))
    before, after = (totals[(at + side).clip(0, frames)] for side in (-span, span))
    is_anchor = (np.minimum(totals[at] - before, after - totals[at]) > min_evidence) & (
        positions >= 0
    )
    if firm:
        # A firm anchor does not stand alone.
        counts = bounds_of(is_anchor)
        is_anchor &= counts[(at + span).clip(0, frames)] - counts[(at - span).clip(0)] >= span / 3
    first = np.maximum.accumulate(np.where(is_anchor, positions - _SLACK, 0))
    last = np.minimum.accumulate(np.where(is_anchor, positions + _SLACK, count)[::-1])[::-1]
    return np.column_stack([first, last])


def doubtful_passages(forced: Aligned, transitions: Transitions) -> Iterator[tuple[slice, slice]]:
    """The frames and the words around its doubtful stretches, out to pauses among anchors.

    A passage has the whole of those pauses, and ``_CONTEXT_FRAMES`` that vouch for it.
    """
    positions, count = forced.positions, forced.num_words
    edges = transitions.phone_bounds(forced.utterance.posteriors.ids)
    starts, stops, before = edges[1:-2], edges[2:-1], positions[edges[1:-2] - 1]
    width = np.diff(word_bounds(forced, len(positions), count))[:, 0]
    is_cut = (positions[starts] < 0) & (before >= 0) & (positions[stops] == before + 1)
    is_cut &= (
        (width[starts] <= 2 * _SLACK + 1)
        & ~forced.optional[before]
        & ~forced.optional[positions[stops]]
    )
    starts, stops = (
        np.concatenate([[0], side[is_cut], [len(positions)]]) for side in (starts, stops)
    )
    words, spans = np.concatenate([[0], before[is_cut] + 1, [count]]), list[list[int]]()
    for frames in sorted(forced.doubtful_stretches, key=lambda frames: frames.start):
        first = max(int(stops.searchsorted(frames.start - _CONTEXT_FRAMES)) - 1, 0)
        last = min(int(starts.searchsorted(frames.stop + _CONTEXT_FRAMES)), len(starts) - 1)
        if spans and first <= spans[-1][1]:
            spans[-1][1] = max(last, spans[-1][1])
        else:
            spans.append([first, last])
    for first, last in spans:
        yield (
            slice(int(starts[first]), int(stops[last])),
            slice(int(words[first]), int(words[last])),
        )


def _stretches(corridor: Array, start: int, stop: int) -> list[tuple[int, int]]:
    """Those without an anchor that are worth probing."""
    edges = start + run_bounds(corridor[start:stop].sum(axis=1))
    return [
        (a, b)
        for a, b in pairwise(edges.tolist())
        if b - a >= _MANY_FRAMES and corridor[a, 1] - corridor[a, 0] > _MANY_WORDS
    ]


def probed(corridor: Array, probe: Callable[[slice, Array], Array]) -> Array:
    """Narrows the corridor. ``probe`` aligns some frames, and returns tighter bounds for them."""
    corridor = corridor.copy()
    pending = _stretches(corridor, 0, len(corridor))
    while pending:
        start, stop = pending.pop()
        tried: list[int] = []
        # With no anchor anywhere, it is most likely the transcript of another recording.
        for place in _PROBE_POSITIONS[:3] if stop - start == len(corridor) else _PROBE_POSITIONS:
            at = start + int(place * (stop - start - PROBE_FRAMES))
            if any(abs(at - other) < PROBE_FRAMES for other in tried):
                continue
            tried.append(at)
            frames = slice(at, at + PROBE_FRAMES)
            bounds = probe(frames, corridor[frames]).clip(*corridor[at])
            if (bounds != corridor[frames]).any():
                corridor[frames] = bounds
                corridor[start:at, 1], corridor[frames.stop : stop, 0] = bounds[0, 1], bounds[-1, 0]
                pending += _stretches(corridor, start, stop)
                break
    return corridor


def narrowed_to_ends(corridor: Array, max_cells: int) -> Array:
    """In a stretch of over ``max_cells`` with no anchor, each half keeps the words at its end."""
    corridor = corridor.copy()
    for start, stop in _stretches(corridor, 0, len(corridor)):
        (first, last), middle = corridor[start].tolist(), (start + stop) // 2
        if (stop - start) * (last - first) > max_cells:
            corridor[start : middle - PROBE_FRAMES // 2, 1] = first + _MANY_WORDS
            corridor[middle + PROBE_FRAMES // 2 : stop, 0] = last - _MANY_WORDS
    return corridor
