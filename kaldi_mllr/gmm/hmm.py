"""The phones' HMMs as arcs of a graph, and alignment at the scales of Kaldi's scripts."""

from collections import defaultdict
from itertools import starmap
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .model import Gmms, Transitions
from .viterbi import GIVEN, Graph, Viterbi

SELF_LOOP_SCALE = 0.1


class Hmm(NamedTuple):
    """One phone in context, as ``size`` graph states. As in Kaldi, self-loops follow their exit.

    ``entries`` are (target, transition-id), ``arcs`` (n, 3) rows of source, target and
    transition-id, and ``exits`` the states in which the phone can end.
    """

    size: int
    entries: list[tuple[int, int]]
    arcs: Array
    exits: list[int]


class Placed(NamedTuple):
    """An HMM at the graph's states from ``first`` on, entered from ``sources`` at a ``cost``."""

    hmm: Hmm
    first: int
    sources: list[int]
    cost: float = 0.0


def joined(placed: list[Placed], final: Array) -> Graph:
    """The graph of these HMMs. ``final`` is each state's cost of ending there."""
    inner = np.concatenate([np.zeros((0, 3)), *(placement.hmm.arcs for placement in placed)])
    firsts = np.repeat(
        [placement.first for placement in placed], [len(placement.hmm.arcs) for placement in placed]
    )
    inner[:, :2] += firsts[:, None]
    entering = (
        value
        for hmm, first, sources, cost in placed
        for target, tid in hmm.entries
        for source in sources
        for value in (source, first + target, tid, cost)
    )
    arcs = np.concatenate([np.zeros((len(inner), 4)), np.fromiter(entering, float).reshape(-1, 4)])
    arcs[: len(inner), :3] = inner
    del inner, firsts
    return Graph.from_arcs(arcs, final)


class ViterbiAligner:
    """Viterbi alignment under one transition model, at the scales of Kaldi's scripts.

    Each state that a transition skips adds ``skip_cost``, unless its phone is a pause.
    """

    def __init__(self, transitions: Transitions, skip_cost: float = 0.0) -> None:
        self._model = transitions
        tuples, loops = transitions.tuple_of, transitions.is_loop
        log_probs, leave = transitions.log_probs, transitions.log_leave
        self._scores = np.where(
            loops, SELF_LOOP_SCALE * log_probs, log_probs + (SELF_LOOP_SCALE - 1) * leave
        )
        is_speech = ~np.isin(transitions.phone_of, transitions.likely_silence)
        self.skipped = (transitions.target_of - transitions.tuples[tuples, 1] - 1).clip(
            0
        ) * is_speech
        self._scores -= skip_cost * self.skipped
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

    def hmm(self, states: dict[int, int], last: int) -> Hmm:
        """``states`` gives each HMM state its transition state; ``last`` is the final one."""
        arrivals, taken, arcs = defaultdict(list), list[tuple[int, int]](), []
        for state, index in states.items():
            for tid, target in self._exits[index]:
                arrivals[target].append(node := len(taken))
                taken.append((state, tid))
                if index in self._loop:
                    arcs.append((node, node, self._loop[index]))
        arcs += [(at, to, tid) for to, (state, tid) in enumerate(taken) for at in arrivals[state]]
        entries = [(to, tid) for to, (state, tid) in enumerate(taken) if state == 0]
        return Hmm(len(taken), entries, np.array(arcs, float).reshape(-1, 3), arrivals[last])

    def phone_graph(self, alignment: Array) -> Graph:
        """Every path through the same phones."""
        placed, ends, size = [], [0], 1
        for hmm in starmap(self.hmm, self._phones(alignment)):
            placed.append(Placed(hmm, size, ends))
            ends, size = [size + state for state in hmm.exits], size + hmm.size
        final = np.full(size, np.inf)
        final[ends] = 0
        return joined(placed, final)

    def search(self, graph: Graph, given: Array | None = None, is_rough: bool = False) -> Viterbi:
        """``given`` (arcs,) is true for those whose log-likelihoods come with the features."""
        pdfs, scores = self._model.pdf_of[graph.ids], self._scores[graph.ids]
        if given is None:
            return Viterbi(graph, pdfs, scores - graph.costs, is_rough)
        return Viterbi(
            graph, np.where(given, GIVEN, pdfs), np.where(given, 0, scores) - graph.costs
        )

    def align(self, graph: Graph, gmms: Gmms, features: Array) -> Array | None:
        """The best path's transition-ids, if there is a path."""
        arcs = self.search(graph)(gmms, features)
        return None if arcs is None else graph.ids[arcs]


def retimed(transitions: Transitions, alignment: Array, bounds: Array) -> Array:
    """The same states, with the phones at these ``bounds``, as far as each state keeps a frame."""
    starts = np.flatnonzero(~transitions.is_loop[alignment])
    old, number = transitions.phone_bounds(alignment), np.arange(len(starts))
    # Less its number, a state's start may never fall.
    slack = np.rint(np.interp(starts, old, bounds)).astype(int) - number
    at_bounds = np.isin(starts, old)
    ceiling = np.minimum.accumulate(np.where(at_bounds, slack, len(alignment) - len(starts))[::-1])
    slack = np.maximum.accumulate(
        np.minimum(slack, ceiling[::-1]).clip(0, len(alignment) - len(starts))
    )
    new, loops = slack + number, np.flatnonzero(transitions.is_loop)
    loop_of = np.zeros(len(transitions.tuples), np.int64)
    loop_of[transitions.tuple_of[loops]] = loops
    looping = loop_of[transitions.tuple_of[alignment[starts]]]
    # A state without a self-loop gives its spare frames to the one before it.
    for state in np.flatnonzero(looping == 0)[::-1]:
        new[state] = np.append(new, [len(alignment)])[state + 1] - 1 if state else 0
    ids = np.repeat(looping, np.diff(new, append=len(alignment)))
    ids[new] = alignment[starts]
    return ids if ids.all() else alignment
