"""What an alignment with gaps says about its transcript: which runs of words are sure."""

from __future__ import annotations

import numpy as np

from ..acoustic.background import RIGHT_MARGIN
from ..base.arrays import Array, run_bounds
from .aligner import Aligned
from .gaps import GAP

# A frame is an anchor if the words gain so many nats in so many frames, both before and after it,
# at this cost for a gap. A search that has lost its place finds some by chance, but no firm ones.
_SIDES = {False: (150.0, 120, 0.0), True: (450.0, 250, 100.0)}
# A firm anchor is also one of so many within that reach.
_FIRM_FRAMES = 80
# The words by which a search may differ from an anchor.
_SLACK = 2
# A transcript with this many flaws a word is sloppy, and its gaps and skips cost this share less.
_SLOPPY, _DISCOUNT = 0.04, 0.35
# Words fit by chance as well as right ones would for this share of the frames, or at most so many.
_CHANCE_SHARE, _CHANCE_FRAMES = 0.17, 33
# A gap with fewer frames of speech is no flaw.
_FLAW_FRAMES = 15


def unspoken(aligned: Aligned, words: list[str]) -> int:
    return len(words) - len(np.unique(aligned.positions[aligned.positions >= 0]))


def runs(aligned: Aligned) -> tuple[Array, Array]:
    """The edges of the gaps and of the runs of words between them, and the nats that each gains."""
    edges = run_bounds(aligned.positions == GAP)
    return edges, np.add.reduceat(
        (aligned.margins - RIGHT_MARGIN) * (aligned.positions >= 0), edges[:-1]
    )


def open_words(guide: Aligned | None, frames: int, count: int, firm: bool = False) -> Array:
    """(frames, 2): the first and last of ``count`` words that a ``guide``'s anchors allow."""
    if guide is None:
        return np.tile([0, count], (frames, 1))
    positions, at, (gain, span, cost) = guide.positions, np.arange(frames), _SIDES[firm]
    opens_gap = np.diff(positions == GAP, prepend=False) & (positions == GAP)
    gains = (guide.margins - RIGHT_MARGIN) * (positions >= 0) - cost * opens_gap
    totals = np.append(0, np.cumsum(gains))
    before, after = (totals[(at + side).clip(0, frames)] for side in (-span, span))
    is_anchor = (np.minimum(totals[at] - before, after - totals[at]) > gain) & (positions >= 0)
    if firm:
        counts = np.append(0, np.cumsum(is_anchor))
        is_anchor &= (
            counts[(at + span).clip(0, frames)] - counts[(at - span).clip(0)] >= _FIRM_FRAMES
        )
    first = np.maximum.accumulate(np.where(is_anchor, positions - _SLACK, 0))
    last = np.minimum.accumulate(np.where(is_anchor, positions + _SLACK, count)[::-1])[::-1]
    return np.column_stack([first, last])


def gap_price(guide: Aligned | None, words: list[str]) -> float:
    """1, or less as the transcript proves to have flaws throughout."""
    if guide is None:
        return 1.0
    edges = run_bounds(guide.positions == GAP)
    flaws = (np.add.reduceat(guide.is_stray, edges[:-1], dtype=int) >= _FLAW_FRAMES).sum()
    flaws += (np.diff(np.unique(guide.positions[guide.positions >= 0])) > 1).sum()
    return 1 - _DISCOUNT * float(np.clip((flaws - 1) / (1 + _SLOPPY * len(words)), 0, 1))


def by_chance(aligned: Aligned) -> Array:
    """For each frame, whether it is in a run of words that gains no more than some words would
    somewhere in the untranscribed speech on both sides of it."""
    edges, gains = runs(aligned)
    strays = np.pad(np.add.reduceat(aligned.is_stray, edges[:-1], dtype=int), 1)
    room = np.minimum(_CHANCE_SHARE * (strays[:-2] + strays[2:]), _CHANCE_FRAMES)
    strays[[0, -1]] = 1
    is_island = (strays[:-2] > 0) & (strays[2:] > 0) & (room > 0) & (gains < gains.max())
    return np.repeat(is_island & (gains < room * aligned.usual_margin), np.diff(edges))
