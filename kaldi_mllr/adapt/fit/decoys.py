"""What a wrong transcript scores on the same audio: the same states, in another order."""

from collections.abc import Iterable

import numpy as np

from ...base.arrays import Array, run_bounds
from ...gmm.likelihood import PdfScorer
from ...gmm.viterbi import GIVEN, Graph, Viterbi
from .garbage import GarbageModel
from .verifier import is_long_stay

# States stay together in runs of about a syllable, as those of other words would.
_RUN_STATES = 9
# A real pause cannot choose among all its states, so a decoy's has those that are used this much.
_PAUSE_SHARE = 0.4
# A real transcript scores this much more by chance, since it was adapted on and has alternatives.
_HEAD_START = 0.15


def _decoy(states: Array) -> Viterbi:
    """Through these states with their runs in reverse order. A pause may lie before each run."""
    size = _RUN_STATES if len(states) >= 4 * _RUN_STATES else _RUN_STATES // 3
    runs = np.split(states, range(size, len(states), size))[::-1]
    pdfs = np.concatenate([[0, GIVEN], *(np.append(run, [GIVEN]) for run in runs)])
    at, pauses = np.arange(1, len(pdfs)), np.flatnonzero(pdfs == GIVEN)[:-1]
    sources, targets = (
        np.concatenate([at, at - 1, pauses - 1]),
        np.concatenate([at, at, pauses + 1]),
    )
    final = np.append(np.full(len(pdfs) - 2, np.inf), [0, 0])
    arcs = np.column_stack([sources, targets, pdfs[targets], np.zeros(len(targets))])
    graph = Graph.from_arcs(arcs, final)
    return Viterbi(graph, graph.ids, graph.costs)


def _pause_pdfs(garbage: GarbageModel, pdfs: Array) -> Array:
    counts = (np.bincount(pdfs, minlength=garbage.gmms.num_pdfs) + 1e-3) * garbage.is_silence
    return np.flatnonzero(counts > _PAUSE_SHARE * counts.max()) if counts.any() else pdfs[:1]


def decoys_of(garbage: GarbageModel, pieces: Iterable[tuple[Array, Array]]) -> tuple[Array, float]:
    """The ratios of wrong states, and their unit. A piece is some frames and their pdfs."""
    gmms, (features, labels), decoys = garbage.gmms, zip(*pieces, strict=True), []
    silences = _pause_pdfs(garbage, np.concatenate(labels))
    for frames, pdfs in zip(features, labels, strict=True):
        states = pdfs[run_bounds(pdfs)[:-1]]
        pauses = PdfScorer(gmms, silences)(frames)
        search = _decoy(states[~garbage.is_silence[states]])
        path = search.pdfs[search(gmms, np.column_stack([frames, pauses.max(axis=1)]))]
        decoys.append(np.where(path == GIVEN, silences[pauses.argmax(axis=1)], path))
    ratios, unit = garbage.ratios(np.concatenate(features), pdfs := np.concatenate(decoys))
    return np.where(is_long_stay(pdfs), np.nan, ratios + _HEAD_START), unit
