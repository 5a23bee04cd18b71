"""A decoding graph from a grammar, in the steps of ``utils/mkgraph.sh``."""

from collections import Counter
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arrays import bounds_of, ranges
from ...errors import KaldiMllrError
from ...gmm.hmm import SELF_LOOP_SCALE
from ...gmm.lexicon import PronunciationLexicon, cost_of
from ...gmm.model import Transitions
from ...gmm.training_graph import GraphCompiler
from ...kaldi.fst import Fst, load_fst, write_fst

Row = tuple[int, int, int, float, int]


def lexicon_fst(lexicon: PronunciationLexicon, backoff: int, first_disambig: int) -> Fst:
    """L. Disambiguation symbols from ``first_disambig`` on tell apart what sounds alike. The first
    of them passes ``backoff``."""
    entries = [(word, entry) for word, variants in lexicon.words.items() for entry in variants]
    uses, taken = Counter(entry.phones for _, entry in entries), Counter[tuple[int, ...]]()
    uses.update(
        {phones[:at] for phones in [*uses, (lexicon.silence, 0)] for at in range(1, len(phones))}
    )
    # What came last matters only if the lexicon has factors for it.
    is_plain = len({*lexicon.final_factors}) == 1 and all(
        entry[3] == entry[4] for _, entry in entries
    )
    after_word, pause, paused = 1, 2, 3
    after_pause, fresh = after_word if is_plain else 4, count(5)
    rows: list[Row] = [
        (0, 0, 0, cost_of(1 - lexicon.initial_silence), after_word),
        (0, 0, 0, cost_of(lexicon.initial_silence), pause),
        (pause, lexicon.silence, 0, 0.0, paused),
        (paused, first_disambig + 1, 0, 0.0, after_pause),
        *((state, first_disambig, backoff, 0.0, state) for state in {after_word, after_pause}),
    ]
    for word, entry in entries:
        taken[entry.phones] += 1
        labels = list(entry.phones)
        if uses[entry.phones] > 1:
            labels.append(first_disambig + 1 + taken[entry.phones])
        factors = {after_word: entry.factor_after_word, after_pause: entry.factor_after_silence}
        ends = {after_word: 1 - entry.silence_after, pause: entry.silence_after}
        sources = {state: entry.probability * factor for state, factor in factors.items()}
        for at, label in enumerate(labels):
            targets = ends if at == len(labels) - 1 else {next(fresh): 1.0}
            rows += [
                (source, label, 0 if at else word, cost_of(before) + cost_of(after), target)
                for source, before in sources.items()
                for target, after in targets.items()
            ]
            sources = dict.fromkeys(targets, 1.0)
    final = zip((after_pause, after_word), map(cost_of, lexicon.final_factors), strict=True)
    return Fst.of(rows, dict(final))


def _hmms_fst(
    transitions: Transitions, hmms: Sequence[tuple[int, ...]], first_disambig: int
) -> Fst:
    """H without self-loops. Output n is ``hmms[n - 1]``: its transition states, or a negative
    disambiguation symbol."""
    exits: dict[int, list[tuple[int, float, int]]] = {}
    costs = (transitions.log_leave - transitions.log_probs).tolist()
    for tid in np.flatnonzero(~transitions.is_loop)[1:].tolist():
        exits.setdefault(transitions.tuple_of.item(tid), []).append(
            (tid, costs[tid], transitions.target_of.item(tid))
        )
    rows, size = list[Row](), 1
    for label, states in enumerate(hmms, 1):
        if states[0] < 0:
            rows.append((0, first_disambig + label, label, 0.0, 0))
            continue
        leaving = [
            (0, label, states[0]),
            *((size + at, 0, state) for at, state in enumerate(states)),
        ]
        for source, output, transition_state in leaving:
            rows += [
                (source, tid, output, cost, 0 if target == len(states) else size + target)
                for tid, cost, target in exits[transition_state]
            ]
        size += len(states)
    return Fst.of(rows, {0: 0.0})


def with_self_loops(fst: Fst, transitions: Transitions) -> Fst:
    """As in Kaldi, a loop follows its state's exit. So a state is split by how it is reached."""
    loop_of = np.zeros(len(transitions.tuples), np.int64)
    loop_of[transitions.tuple_of[transitions.is_loop]] = np.flatnonzero(transitions.is_loop)
    inputs, width = fst.arcs["input"], len(transitions.log_probs)
    loops = np.where(inputs > 0, loop_of[transitions.tuple_of[inputs]], 0)
    paths = np.append([0], fst.arcs["target"].astype(np.int64) * width + loops)
    paths, targets = np.unique(paths, return_inverse=True)
    originals, own_loops = np.divmod(paths, width)
    arcs = fst.arcs.copy()
    arcs["target"] = targets[1:]
    arcs["cost"] -= SELF_LOOP_SCALE * transitions.log_leave[inputs] * (inputs > 0)
    sizes = np.bincount(fst.sources, minlength=len(fst.final))
    copied = np.argsort(fst.sources, kind="stable")[
        ranges(bounds_of(sizes)[originals], sizes[originals])
    ]
    added = np.zeros(len(looping := np.flatnonzero(own_loops)), arcs.dtype)
    added["input"], added["target"] = own_loops[looping], looping
    added["cost"] = -SELF_LOOP_SCALE * transitions.log_probs[added["input"]]
    sources = np.append(np.repeat(np.arange(len(paths)), sizes[originals]), looping)
    return Fst(sources, np.append(arcs[copied], added), fst.final[originals])


class GraphMaker:
    """``scratch`` is a file through which graphs go between the library and numpy."""

    def __init__(self, compiler: GraphCompiler, scratch: Path) -> None:
        import kaldifst

        self._library = kaldifst
        self._compiler = compiler
        self._scratch = scratch

    def _theirs(self, fst: Fst) -> Any:
        write_fst(self._scratch, fst)
        return self._library.StdVectorFst(self._library.StdFst.read(str(self._scratch)))

    def _ours(self, fst: Any) -> Fst:
        if not fst.write(str(self._scratch)):
            raise KaldiMllrError(f"cannot write {self._scratch}.\nCheck that there is free space.")
        return load_fst(self._scratch)

    def _composed(self, left: Fst, right: Fst) -> Any:
        """And determinised."""
        sides = [self._theirs(side) for side in (left, right)]
        for side, labels in zip(sides, ("olabel", "ilabel"), strict=True):
            self._library.arcsort(side, labels)
        fst = self._library.compose(*sides)
        del sides, side
        self._library.determinize_star(fst, use_log=True)
        return fst

    def __call__(self, lexicon: Fst, grammar: Fst) -> Fst:
        """``lexicon`` is L. Its inputs above the model's phones are disambiguation symbols."""
        transitions, tree = self._compiler.transitions, self._compiler.tree
        self._library.minimize_encoded(fst := self._composed(lexicon, grammar))
        disambig_symbols = list(
            range(max(transitions.topology_of) + 1, lexicon.arcs["input"].max() + 1)
        )
        fst, windows = self._library.compose_context(disambig_symbols, tree.width, tree.centre, fst)
        # Contexts with the same HMM become one label.
        # A disambiguation symbol is a window of one number below 1.
        hmms: dict[tuple[int, ...], int] = {}
        labels = [0]
        for window in map(tuple, windows[1:]):
            is_disambig = len(window) == 1 and window[0] <= 0
            states = (
                (window[0] - 1,) if is_disambig else tuple(self._compiler.transition_states(window))
            )
            labels.append(hmms.setdefault(states, len(hmms) + 1))
        in_context = self._ours(fst)
        in_context.arcs["input"] = np.array(labels)[in_context.arcs["input"]]
        del fst
        ids = len(transitions.log_probs)
        graph = self._ours(self._composed(_hmms_fst(transitions, list(hmms), ids), in_context))
        graph.arcs["input"][graph.arcs["input"] >= ids] = 0
        self._library.minimize_encoded(fst := self._theirs(graph))
        graph = self._ours(fst)
        del fst
        self._scratch.unlink()
        return with_self_loops(graph, transitions)
