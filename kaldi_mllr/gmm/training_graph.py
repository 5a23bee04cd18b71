"""From a transcript's phones to a graph of HMM states, as ``compile-train-graphs`` makes it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..base.arrays import Array
from ..errors import KaldiMllrError
from .hmm import Hmm, Placed, ViterbiAligner, joined
from .lexicon import BETWEEN_WORDS, PhoneArc, PhoneGraph
from .model import Transitions
from .phonetic_tree import PhoneticTree
from .viterbi import Graph

Phones = tuple[int, ...]
# Where HMMs meet: a state of the phone graph, the phones before it, and those that must follow.
_Junction = tuple[int, Phones, Phones]


@dataclass(frozen=True, eq=False)
class TrainingGraph:
    """``words`` (states,) is each state's position in the transcript, or ``BETWEEN_WORDS``."""

    graph: Graph
    words: Array


class GraphCompiler:
    """``tree_name`` is for the message if the tree is not the model's."""

    def __init__(self, transitions: Transitions, tree: PhoneticTree, tree_name: str) -> None:
        self.transitions, self.tree, self._tree_name = transitions, tree, tree_name
        self.aligner = ViterbiAligner(transitions)
        self._index = {tuple(row): n for n, row in enumerate(transitions.tuples.tolist())}
        self._by_window: dict[Phones, Hmm] = {}
        self._by_states: dict[tuple[int, ...], Hmm] = {}
        for phone in transitions.topology_of:
            self.hmm((phone,) * tree.width)

    def transition_states(self, window: Phones) -> Iterator[int]:
        phone, pdf = window[self.tree.centre], self.tree.pdf
        for number, state in enumerate(self.transitions.topology(phone)[:-1]):
            forward = loop = pdf(window, state.forward_class)
            if state.loop_class != state.forward_class:
                loop = pdf(window, state.loop_class)
            if (index := self._index.get((phone, number, forward, loop))) is None:
                raise KaldiMllrError(
                    f"{self._tree_name} gives phone {phone} pdfs that the model does not.\n"
                    "Give the tree that the model was trained with."
                )
            yield index

    def hmm(self, window: Phones) -> Hmm:
        if window not in self._by_window:
            if (states := tuple(self.transition_states(window))) not in self._by_states:
                self._by_states[states] = self.aligner.hmm(dict(enumerate(states)), len(states))
            self._by_window[window] = self._by_states[states]
        return self._by_window[window]

    def _futures(self, phones: PhoneGraph) -> list[list[Phones]]:
        """For each state, the runs of phones of right context that can follow it."""
        futures: list[list[Phones]] = [[()] for _ in phones.arcs]
        for length in range(1, self.tree.width - self.tree.centre):
            futures = [
                sorted({(arc.phone, *rest) for arc in arcs for rest in futures[arc.target]})
                + ([(0,) * length] if final < np.inf else [])
                for arcs, final in zip(phones.arcs, phones.final, strict=True)
            ]
        return futures

    def _in_context(
        self, phones: PhoneGraph, futures: list[list[Phones]]
    ) -> Iterator[tuple[_Junction, PhoneArc, Hmm, _Junction]]:
        """Each arc in each of its contexts, in order of time."""
        left_contexts: list[set[Phones]] = [{(0,) * self.tree.centre} for _ in phones.arcs]
        for _ in range(self.tree.centre):
            before = left_contexts
            left_contexts = [{(0,) * self.tree.centre}, *(set() for _ in left_contexts[1:])]
            for state, arcs in enumerate(phones.arcs):
                for arc in arcs:
                    left_contexts[arc.target] |= {(*left[1:], arc.phone) for left in before[state]}
        for state, arcs in enumerate(phones.arcs):
            for arc, left in product(arcs, sorted(left_contexts[state])):
                for future in futures[arc.target]:
                    source = (state, left, (arc.phone, *future)[:-1])
                    target = (arc.target, (*left, arc.phone)[1:], future)
                    yield source, arc, self.hmm((*left, arc.phone, *future)), target

    def __call__(self, phones: PhoneGraph) -> TrainingGraph:
        futures = self._futures(phones)
        ends: dict[_Junction, list[int]] = defaultdict(list)
        for future in futures[0]:
            ends[0, (0,) * self.tree.centre, future].append(0)
        placed, words = [], [BETWEEN_WORDS]
        for source, arc, hmm, target in self._in_context(phones, futures):
            placed.append(Placed(hmm, first := len(words), ends[source], arc.cost))
            words += [arc.word] * hmm.size
            ends[target] += [first + state for state in hmm.exits]
        final = np.full(len(words), np.inf)
        for (state, _, future), states in ends.items():
            if not any(future):
                final[states] = phones.final[state]
        return TrainingGraph(joined(placed, final), np.array(words))
