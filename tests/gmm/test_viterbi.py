"""The banded search and the boundaries' posteriors, against doing it all."""

import itertools

import numpy as np
import pytest
from support import toy_model

from kaldi_mllr.audio.align import boundaries
from kaldi_mllr.gmm import viterbi
from kaldi_mllr.gmm.hmm import ViterbiAligner
from kaldi_mllr.gmm.likelihood import PdfScorer

MODEL = toy_model()
ALIGNER = ViterbiAligner(MODEL.transitions)


def spoken(phones, lengths, noise, seed=0):
    pairs = zip(phones, lengths, strict=True)
    alignment = np.array([tid for p, n in pairs for tid in [2 * p] + [2 * p - 1] * (n - 1)])
    means = MODEL.gmms.means[MODEL.gmms.bounds[MODEL.transitions.pdf_of[alignment]]]
    return np.float32(
        means + noise * np.random.default_rng(seed).normal(size=means.shape)
    ), alignment


@pytest.mark.parametrize("kept", [10**9, 20_000])
def test_a_beam_and_a_memory_limit_find_the_best_path(kept, monkeypatch):
    rng = np.random.default_rng(1)
    features, alignment = spoken(
        rng.permutation(60)[np.arange(500) % 60] + 1, rng.integers(1, 9, 500), 2
    )
    graph = ALIGNER.phone_graph(alignment)
    monkeypatch.setattr(viterbi, "_SMALL_CELLS", 10**9)
    best = ALIGNER.search(graph)(MODEL.gmms, features)
    monkeypatch.setattr(viterbi, "_SMALL_CELLS", 0)
    monkeypatch.setattr(viterbi, "_WAITING_CELLS", kept)
    monkeypatch.setattr(viterbi, "_WAITING_BLOCKS", 12)
    np.testing.assert_array_equal(ALIGNER.search(graph)(MODEL.gmms, features, 50), best)
    assert ALIGNER.search(graph)(MODEL.gmms, features[:499], 50) is None


def test_a_corridor_keeps_the_best_path_inside_it_and_allows_no_other(monkeypatch):
    features, alignment = spoken(np.arange(300) % 60 + 1, [4] * 300, 2)
    graph = ALIGNER.phone_graph(alignment)
    monkeypatch.setattr(viterbi, "_SMALL_CELLS", 0)
    search = ALIGNER.search(graph)
    states = graph.targets[best := search(MODEL.gmms, features)]
    corridor = states[:, None] + [-3, 4]
    np.testing.assert_array_equal(search(MODEL.gmms, features, corridor=corridor), best)
    assert search(MODEL.gmms, features, corridor=corridor // 2) is None


def test_boundaries_are_the_means_of_their_posteriors():
    phones = [3, 8, 5, 3]
    features, alignment = spoken(phones, [2, 1, 3, 2], 5)
    scores = boundaries.POSTERIOR_SCALE * PdfScorer(MODEL.gmms)(features)
    cuts = np.array([[0, *cut, 8] for cut in itertools.combinations(range(1, 8), 3)])
    totals = [scores[np.arange(8), np.repeat(phones, np.diff(cut)) - 1].sum() for cut in cuts]
    expected = np.average(cuts, axis=0, weights=np.exp(totals - np.max(totals)))
    bounds = MODEL.transitions.phone_bounds(alignment)
    spreads = np.average((cuts - expected) ** 2, axis=0, weights=np.exp(totals - np.max(totals)))
    found = boundaries.posterior_bounds(MODEL.transitions, MODEL.gmms, features, alignment, bounds)
    np.testing.assert_allclose(found, [expected, np.sqrt(spreads)], atol=1e-3)
