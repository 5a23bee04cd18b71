"""Viterbi alignment, over a training graph or over an alignment's own phone sequence."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, run_bounds
from .likelihood import PdfScorer
from .model import Gmms, Transitions

# The scales of Kaldi's alignment scripts.
ACOUSTIC_SCALE = 0.1
SELF_LOOP_SCALE = 0.1
# Frames times arcs above which an utterance keeps the alignment it has.
MAX_CELLS = 20_000_000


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
    def from_arcs(arcs: list[tuple[int, int, int, float]], final: Array) -> Graph:
        """From (source, target, transition-id, cost), none of them empty."""
        table: Array = np.array(arcs, float).reshape(-1, 4)
        table = table[np.argsort(table[:, 1], kind="stable")]
        sources, targets, ids = table[:, :3].T.astype(np.int64)
        return Graph(sources, targets, ids, table[:, 3], final)


class Aligner:
    """Viterbi alignment under one transition model, at the scales of Kaldi's scripts."""

    def __init__(self, transitions: Transitions) -> None:
        self._model = transitions
        tuples, loops = transitions.tuple_of, transitions.is_loop
        stay = np.bincount(tuples[loops], np.exp(transitions.log_probs[loops]), tuples.max() + 1)
        leave = np.log(np.maximum(1 - stay, 1e-10))[tuples]
        log_probs = transitions.log_probs
        self._scores = np.where(
            loops, SELF_LOOP_SCALE * log_probs, log_probs + (SELF_LOOP_SCALE - 1) * leave
        )
        self._loop: dict[int, int] = {}
        self._exits: dict[int, list[tuple[int, int]]] = defaultdict(list)
        rows = zip(tuples.tolist(), transitions.target_of.tolist(), loops.tolist(), strict=True)
        for tid, (index, target, loop) in list(enumerate(rows))[1:]:
            if loop:
                self._loop[index] = tid
            else:
                self._exits[index].append((tid, target))
        self._tuples = transitions.tuples.tolist()
        variants = defaultdict(list)
        for index, (phone, state, _, _) in enumerate(self._tuples):
            variants[phone, state].append(index)
        # States that an alignment skipped can be used only where context does not decide the pdf.
        self._certain: dict[int, dict[int, int]] = defaultdict(dict)
        for (phone, state), indices in variants.items():
            if len(indices) == 1:
                self._certain[phone][state] = indices[0]

    def _phones(self, alignment: Array) -> list[tuple[dict[int, int], int]]:
        """Each phone in turn: the transition state of each HMM state, and the final state."""
        model, phones = self._model, []
        states: dict[int, int] = {}
        exits = alignment[~model.is_loop[alignment]]
        for index, target in zip(
            model.tuple_of[exits].tolist(), model.target_of[exits].tolist(), strict=True
        ):
            phone, state = self._tuples[index][:2]
            states[state] = index
            if target == len(model.topology(phone)) - 1:
                phones.append(({**self._certain[phone], **states}, target))
                states = {}
        return [] if states else phones

    def phone_graph(self, alignment: Array) -> Graph:
        """Every path through the same phones. As in Kaldi, self-loops follow their exit."""
        arcs, entries, size = [], [0], 1
        for states, last in self._phones(alignment):
            arrivals, exits = defaultdict(list, {0: entries}), []
            for state, index in states.items():
                for tid, target in self._exits[index]:
                    arrivals[target].append(size)
                    exits.append((state, tid, size))
                    if index in self._loop:
                        arcs.append((size, size, self._loop[index], 0.0))
                    size += 1
            arcs += [(at, to, tid, 0.0) for state, tid, to in exits for at in arrivals[state]]
            entries = arrivals[last]
        final = np.full(size, np.inf)
        final[entries] = 0
        return Graph.from_arcs(arcs, final)

    def align(self, graph: Graph, gmms: Gmms, features: Array) -> Array | None:
        """The best path's transition-ids; None if there is no path or it costs too much."""
        frames, sources = len(features), graph.sources
        if not 0 < frames * len(sources) <= MAX_CELLS:
            return None
        pdfs, column = np.unique(self._model.pdf_of[graph.ids], return_inverse=True)
        scores = (ACOUSTIC_SCALE * PdfScorer(gmms, pdfs)(features)).take(column, axis=1)
        scores += (self._scores[graph.ids] - graph.costs).astype(np.float32)
        bounds = run_bounds(graph.targets)
        starts, reached = bounds[:-1], graph.targets[bounds[:-1]]
        # Number the states by their runs of arcs; those with no way in share one dead cell.
        cell = np.full(len(graph.final), len(reached))
        cell[reached] = np.arange(len(reached))
        origin = cell[sources]
        best = np.full(len(reached) + 1, -np.inf, np.float32)
        live = best[:-1]
        scores[0, sources != 0] = -np.inf
        np.maximum.reduceat(scores[0], starts, out=live)
        for row in scores[1:]:
            row += best.take(origin)
            np.maximum.reduceat(row, starts, out=live)
        ending = live - graph.final[reached]
        state = int(ending.argmax())
        if not np.isfinite(ending[state]):
            return None
        edges, previous, path = bounds.tolist(), origin.tolist(), []
        for row in scores[::-1]:
            path.append(edges[state] + row[edges[state] : edges[state + 1]].argmax())
            state = previous[path[-1]]
        return graph.ids[path[::-1]]
