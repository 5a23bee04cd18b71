"""A transcript's graph with gaps in it, for speech that it lacks and words that were not said.

Before each word lies a gap, which takes any speech. A gap leads to that word or to later gaps.
"""

import numpy as np

from ...base.arrays import Array, run_bounds
from ...gmm.hmm import Hmm
from ...gmm.training_graph import TrainingGraph
from ...gmm.viterbi import ACOUSTIC_SCALE, Graph

# In a graph's ``words``: a state of a gap.
GARBAGE = -2
# A gap's frame can leave out so many words, at the cost of their number's root: sentences go whole.
_SKIPS = (1, 4, 9, 36, 144, 576)
# The first few dimensions follow loudness and the kind of sound. In them, steady noise has less
# than this share of its utterance's variance.
_LEADING_DIMS, _STEADY_SHARE = 4, 0.4


def _skips(words: Array) -> Array:
    """What leaving out so many words in a row costs, in units of one word's cost."""
    total = np.zeros(len(words))
    for size in reversed(_SKIPS):
        count, words = np.divmod(words, size)
        total += count * size**0.5
    return total


def shortest_path(hmm: Hmm) -> tuple[list[int], int]:
    """The transition-ids of the quickest way through an HMM, and its last self-loop."""
    arcs = hmm.arcs.astype(int).tolist()
    paths = [([tid], state) for state, tid in hmm.entries]
    while not (ended := [way for way in paths if way[1] in hmm.exits]):
        paths = [
            ([*ids, tid], to) for ids, at in paths for source, to, tid in arcs if source == at != to
        ]
    ids, last = ended[0]
    return ids, next((tid for source, to, tid in arcs if source == to == last), ids[-1])


def as_pauses(ids: Array, is_gap: Array, pause: Hmm) -> Array:
    """The alignment with one ``pause`` for each gap."""
    (way, loop), starts = shortest_path(pause), run_bounds(is_gap)[:-1]
    ids = np.where(is_gap, loop, ids)
    ids[starts[is_gap[starts], None] + np.arange(len(way))] = way
    return ids


def inserted_speech(positions: Array, count: int, is_sound: Array | bool, features: Array) -> Array:
    """By frame, for a path through ``count`` words.

    Speech keeps changing, so one steady sound is none, even if some state fits it better than a
    pause does. In the place of a word that was left out, though, it may be that word under noise.
    """
    if not (is_inserted := (positions == GARBAGE) & is_sound).any():
        return is_inserted
    leading, edges = features[:, :_LEADING_DIMS], run_bounds(positions == GARBAGE)
    starts, lengths = edges[:-1], np.diff(edges)
    means = np.repeat(np.add.reduceat(leading, starts) / lengths[:, None], lengths, axis=0)
    excess = ((leading - means) ** 2 - _STEADY_SHARE * leading.var(axis=0)).sum(axis=1)
    changes = np.add.reduceat(excess * is_inserted, starts) > 0
    is_word = positions >= 0
    spoken, at = np.r_[-1, positions[is_word], count], np.cumsum(is_word)[starts]
    return is_inserted & np.repeat(changes | (np.diff(spoken)[at] > 1), lengths)


def with_gaps(
    plain: TrainingGraph, count: int, pause: Hmm, gap_cost: float, skip_cost: float
) -> TrainingGraph:
    """For ``count`` words. The costs of opening a gap and of leaving out a word are in nats.

    A gap has the transition-ids of a ``pause``, so that Kaldi reads it.
    """
    graph, words, (way, loop) = plain.graph, plain.words, shortest_path(pause)
    size, depth, before, after = len(words), len(way), words[graph.sources], words[graph.targets]
    # Gap n has the states from ``firsts[n]`` to ``lasts[n]``, and stays in the latter.
    firsts = size + depth * np.arange(count + 1)
    lasts, scale = firsts + depth - 1, ACOUSTIC_SCALE

    def arcs(sources: Array, targets: Array, ids: Array | int, costs: Array | float = 0.0) -> Array:
        return np.column_stack(np.broadcast_arrays(sources, targets, ids, costs))

    leaving = np.append(graph.sources[before != after], np.flatnonzero(np.isfinite(graph.final)))
    leaving = np.unique(np.append(leaving[words[leaving] >= 0], [0]))
    entering = np.flatnonzero((before != after) & (after >= 0))
    entering = entering[np.unique(graph.targets[entering], return_index=True)[1]]
    table = np.vstack(
        [
            arcs(graph.sources, graph.targets, graph.ids, graph.costs),
            arcs(leaving, firsts[words[leaving] + 1], way[0], scale * gap_cost),
            *(arcs(firsts + at, firsts + at + 1, tid) for at, tid in enumerate(way[1:])),
            arcs(lasts, lasts, loop),
            *(
                arcs(lasts[:-n], lasts[n:], loop, scale * skip_cost * n**0.5)
                for n in _SKIPS
                if n <= count
            ),
            arcs(lasts[after[entering]], graph.targets[entering], graph.ids[entering]),
        ]
    )
    final = np.append(graph.final, np.full(depth * (count + 1), np.inf))
    final[lasts] = scale * skip_cost * _skips(count - np.arange(count + 1))
    # A beam needs the states in order of time.
    reached = np.maximum.accumulate(words)
    order = np.argsort(
        np.append(reached, np.repeat(np.arange(count + 1) - 0.5, depth)), kind="stable"
    )
    table[:, :2] = np.argsort(order)[table[:, :2].astype(int)]
    labels = np.append(words, np.full(depth * (count + 1), GARBAGE))
    return TrainingGraph(Graph.from_arcs(table, final[order]), labels[order])


def states_between(gapped: TrainingGraph, words: Array) -> Array:
    """From (frames, 2) positions of a first and a last word: their states and the gaps around them,
    as a corridor for the search."""
    reached = np.maximum.accumulate(gapped.words)
    return np.column_stack(
        [reached.searchsorted(words[:, 0] - 1), reached.searchsorted(words[:, 1], "right")]
    )
