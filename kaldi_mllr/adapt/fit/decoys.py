"""What a wrong transcript scores on the same audio: the same states, in another order."""

from collections.abc import Iterable

import numpy as np

from ...base.arrays import Array, run_bounds
from ...gmm.likelihood import PdfScorer
from ...gmm.viterbi import GIVEN, Graph, Viterbi
from .garbage import GarbageModel
from .verifier import mask_long_durations

# States stay together in runs of about a syllable, as those of other words would.
_RUN_STATES = 9


def _decoy(states: Array) -> Viterbi:
    """Through these states with their runs in reverse order. A pause may lie before each run."""
    size = _RUN_STATES if len(states) >= 4 * _RUN_STATES else _RUN_STATES // 3
    runs = np.split(states, range(size, len(states), size))[::-1]
    pdfs = np.concatenate([[0, GIVEN], *(np.append(run, GIVEN) for run in runs)])
    at, pauses = np.arange(1, len(pdfs)), np.flatnonzero(pdfs == GIVEN)[:-1]
    sources, targets = (
        np.concatenate([at, at - 1, pauses - 1]),
        np.concatenate([at, at, pauses + 1]),
    )
    final = np.append(np.full(len(pdfs) - 2, np.inf), [0, 0])
    arcs = np.column_stack([sources, targets, pdfs[targets], np.zeros(len(targets))])
    graph = Graph.from_arcs(arcs, final)
    return Viterbi(graph, graph.ids, graph.costs)


def decoy_ratios(
    garbage: GarbageModel, pieces: Iterable[tuple[Array, Array]]
) -> tuple[Array, float]:
    """The ratios of wrong states, and their unit. A piece is some frames and their pdfs."""
    gmms, (features, labels), decoys = garbage.gmms, zip(*pieces, strict=True), []
    silences = np.flatnonzero(garbage.is_silence) if garbage.is_silence.any() else np.zeros(1, int)
    for frames, pdfs in zip(features, labels, strict=True):
        states = pdfs[run_bounds(pdfs)[:-1]]
        pauses = PdfScorer(gmms, silences)(frames)
        search = _decoy(states[~garbage.is_silence[states]])
        path = search.pdfs[search(gmms, np.column_stack([frames, pauses.max(axis=1)]))]
        decoys.append(np.where(path == GIVEN, silences[pauses.argmax(axis=1)], path))
    ratios, unit = garbage.ratios(np.concatenate(features), pdfs := np.concatenate(decoys))
    return mask_long_durations(ratios, pdfs), unit
