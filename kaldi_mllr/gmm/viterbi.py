"""The best path through a graph, in time and memory that grow no faster than the speech."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, run_bounds
from .likelihood import PdfScorer
from .model import Gmms

# The scale of Kaldi's alignment scripts.
ACOUSTIC_SCALE = 0.1
# In place of a pdf: the log-likelihood is given, as a further column of the features.
GIVEN = -1
# Up to this many frames times arcs, the whole graph is searched at once.
_SMALL_CELLS = 600_000
# Otherwise the beam is applied after each block of this many frames.
_BLOCK_FRAMES = 64
# A block is first searched this many arcs ahead, and again in full if a path ends near that edge.
_USUAL_STEPS, _EDGE_STEPS = 32, 4
# Under a beam, no state stays active that is further than this from the best.
_MAX_SPAN = 10_000
# Once so many blocks wait, all but the last few are traced back from the best state so far. Paths
# have nearly always met by then, and otherwise those blocks are searched a second time.
_WAITING_BLOCKS, _OPEN_BLOCKS, _WAITING_CELLS = 64, 8, 10_000_000


@dataclass(frozen=True, eq=False)
class Graph:
    """Arcs that each take one frame, sorted by target. State 0 is the start.

    ``costs`` leave out the transition probabilities, as Kaldi's training graphs do.
    ``final`` is each state's cost of ending there, or infinity.
    """

    sources: Array
    targets: Array
    ids: Array
    costs: Array
    final: Array

    @staticmethod
    def from_arcs(arcs: list[tuple[int, int, int, float]] | Array, final: Array) -> Graph:
        """From (source, target, transition-id, cost), none of them empty."""
        table: Array = np.asarray(arcs, float).reshape(-1, 4)
        order = np.argsort(table[:, 1], kind="stable")
        sources, targets, ids = (table[order, column].astype(np.int32) for column in range(3))
        return Graph(
            sources, targets, ids.astype(np.int64), table[order, 3].astype(np.float32), final
        )


@dataclass(eq=False)
class _Block:
    """A run of frames, searched in the cells from ``low`` on, which had the scores ``before``.

    ``rows`` (frames, arcs) scores the best path that ends in each arc into those cells. Once it is
    traced, only the ``path`` to the cell ``end`` is kept.
    """

    features: Array
    low: int
    before: Array
    rows: Array | None
    is_first: bool
    end: int = -1
    path: Array | None = None


class Viterbi:
    """Searches one graph, whose arcs have ``pdfs`` and, apart from the speech, ``scores``.

    A beam keeps a range of states, so it saves work only if they are numbered in order of time.
    If it ``is_rough``, a pdf's best Gaussian stands for it.
    """

    def __init__(self, graph: Graph, pdfs: Array, scores: Array, is_rough: bool = False) -> None:
        self._is_rough = is_rough
        self.pdfs, self._scores = pdfs, scores.astype(np.float32)
        # A cell is a state that has a way in. The start gets one too, and all others a dead one.
        self._bounds = run_bounds(graph.targets)
        self._reached = reached = graph.targets[self._bounds[:-1]]
        self._count = count = len(reached)
        cell_of = np.full(len(graph.final), count, np.int32)
        cell_of[0] = count + 1
        cell_of[reached] = np.arange(count)
        self._start, self._final = int(cell_of[0]), graph.final[reached]
        self._origins, self._targets = cell_of[graph.sources], cell_of[graph.targets]

    def _reach(self) -> tuple[Array, Array]:
        """(cells,) twice: the lowest cell that it or a later one leads to, and the reverse."""
        lowest, highest = (np.arange(self._count + 2, dtype=np.int32) for _ in range(2))
        np.minimum.at(lowest, self._origins, self._targets)
        np.maximum.at(highest, self._origins, self._targets)
        live = slice(self._count)
        return np.minimum.accumulate(lowest[live][::-1])[::-1], np.maximum.accumulate(highest[live])

    def _advance(self, best: Array, low: int, high: int, gmms: Gmms, features: Array) -> Array:
        """Takes ``best``, each cell's score, over the frames in these cells. Returns the rows."""
        arcs = slice(self._bounds[low], self._bounds[high + 1])
        pdfs, column = np.unique(self.pdfs[arcs], return_inverse=True)
        scores = PdfScorer(gmms, pdfs.clip(0))(features[:, : gmms.dim], self._is_rough)
        if pdfs[0] == GIVEN:
            scores[:, 0] = features[:, -1]
        scores *= ACOUSTIC_SCALE
        rows = scores.take(column, axis=1)
        rows += self._scores[arcs]
        origins, targets = self._origins[arcs].astype(np.intp), self._targets[arcs].astype(np.intp)
        live = best[low : high + 1]
        for part in (rows[:1], rows[1:]):
            for row in part:
                row += best.take(origins)
                live.fill(-np.inf)
                np.maximum.at(best, targets, row)
            best[self._count :] = -np.inf
        return rows

    def _search_in_blocks(
        self,
        best: Array,
        gmms: Gmms,
        features: Array,
        beam: float,
        corridor: Array | None,
        ahead: int,
    ) -> list[_Block]:
        (lowest, highest), blocks, kept = self._reach(), list[_Block](), 0
        waiting = 0
        low, high = 0, int(self._targets[self._origins == self._start].max(initial=0))
        for start in range(0, len(features), _BLOCK_FRAMES):
            floor, ceiling = 0, self._count
            if corridor is not None:
                states = corridor[start : start + _BLOCK_FRAMES]
                floor, ceiling = self._reached.searchsorted([states[0, 0], states[-1, 1]]).tolist()
            if blocks:
                best[low:floor] = -np.inf
                live = best[low : high + 1]
                if not np.isfinite(live[top := int(live.argmax())]):
                    break
                live -= live[top]
                live[live < -beam] = -np.inf
                if np.isfinite(beam):
                    live[: max(top - _MAX_SPAN, 0)] = live[top + _MAX_SPAN :] = -np.inf
                low, high = (low + np.flatnonzero(live > -np.inf)[[0, -1]]).tolist()
            reach, frames = [high], features[start : start + _BLOCK_FRAMES]
            for _ in range(_BLOCK_FRAMES):
                low = lowest.item(low)
                reach.append(highest.item(reach[-1]))
            furthest = min(ceiling - 1, high + ahead)
            reach = [min(cell, furthest) for cell in reach]
            # Speech stays in a state for some frames, so it seldom goes as far as it could.
            for high in (reach[_USUAL_STEPS], reach[-1]) if np.isfinite(beam) else reach[-1:]:
                before = best[low : high + 1].copy()
                rows = self._advance(best, low, high, gmms, frames)
                live, edge = best[low : high + 1], reach[_USUAL_STEPS - _EDGE_STEPS] - low
                if high == reach[-1] or live[edge:].max() < live.max() - beam:
                    break
                live[:] = before
                if not blocks:
                    best[self._start] = 0
            blocks.append(_Block(frames, low, before, rows, not blocks))
            kept += rows.size
            if len(blocks) - waiting > _WAITING_BLOCKS or kept > _WAITING_CELLS:
                if np.isfinite(live[top := int(live.argmax())]):
                    self._trace(blocks[waiting:], low + top, gmms)
                closed = max(len(blocks) - _OPEN_BLOCKS * (kept < _WAITING_CELLS), waiting)
                for block in blocks[waiting:closed]:
                    block.rows = None
                waiting, kept = closed, 0
        return blocks

    def _trace(self, blocks: list[_Block], cell: int, gmms: Gmms) -> Array:
        # Single entries come sooner from a memoryview than from an array.
        bounds, origins = self._bounds.data, self._origins.data
        for block in reversed(blocks):
            if block.path is None or block.end != cell:
                low, rows, path, block.end = block.low, block.rows, [], cell
                if rows is None:
                    best, high = (
                        np.full(self._count + 2, -np.inf, "f4"),
                        low + len(block.before) - 1,
                    )
                    best[self._start] = 0 if block.is_first else -np.inf
                    best[low : high + 1] = block.before
                    rows = self._advance(best, low, high, gmms, block.features)
                scores, width = rows.ravel().data, rows.shape[1]
                for row in range(rows.size - width - bounds[low], -1 - bounds[low], -width):
                    arc = bounds[cell]
                    for rival in range(arc + 1, bounds[cell + 1]):
                        if scores[row + rival] > scores[row + arc]:
                            arc = rival
                    path.append(arc)
                    cell = origins[arc]
                block.path = np.array(path[::-1])
            cell = origins[block.path[0]]
        return np.concatenate([block.path for block in blocks if block.path is not None])

    def __call__(
        self,
        gmms: Gmms,
        features: Array,
        beam: float = np.inf,
        corridor: Array | None = None,
        ahead: int | None = None,
    ) -> Array | None:
        """The arc of each frame; None if no path reaches a final state.

        A ``corridor`` (frames, 2) has the first state worth searching, and the one after the last.
        Where arcs jump far, ``ahead`` limits the states that a path may advance by in one block.
        """
        if not len(features) or not self._count:
            return None
        best = np.full(self._count + 2, -np.inf, np.float32)
        best[self._start] = 0
        if len(features) * len(self.pdfs) <= _SMALL_CELLS:
            rows = self._advance(best, 0, self._count - 1, gmms, features)
            blocks = [_Block(features, 0, best, rows, True)]
        else:
            blocks = self._search_in_blocks(
                best, gmms, features, beam, corridor, ahead or self._count
            )
        ending = best[: self._count] - self._final
        if not np.isfinite(ending[cell := int(ending.argmax())]):
            return None
        return self._trace(blocks, cell, gmms)
