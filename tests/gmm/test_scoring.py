"""Likelihoods, statistics and alignment, against their definitions."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp
from support import draw, log_densities, speech_of, toy_model
from toy import ALIGNMENT, CONTEXT, DATA, FEATURES, GAMMA, GMMS

from kaldi_mllr.base.arrays import extend
from kaldi_mllr.gmm.hmm import ViterbiAligner
from kaldi_mllr.gmm.likelihood import PdfScorer


def test_statistics_and_likelihoods():
    stats = speech_of(CONTEXT, DATA).stats
    expected = GAMMA.T @ np.hstack([extend(FEATURES), FEATURES**2])
    np.testing.assert_allclose(stats.moments, expected[stats.index], rtol=1e-3, atol=2e-3)
    densities = log_densities(GMMS, FEATURES)
    pdfs = np.array([logsumexp(part, axis=1) for part in np.split(densities, GMMS.bounds[1:-1], 1)])
    np.testing.assert_allclose(PdfScorer(GMMS)(FEATURES), pdfs.T, atol=1e-3)
    aligned = pdfs[(ALIGNMENT - 1) // 2, np.arange(len(FEATURES))].sum()
    assert speech_of(CONTEXT, DATA).log_likelihood() == pytest.approx(aligned, rel=1e-5)


@pytest.mark.parametrize("two_classes", [False, True])
def test_realignment_finds_the_best_boundaries(two_classes):
    model = toy_model(two_classes=two_classes)
    features, aligner = draw(model.gmms, 9)[0], ViterbiAligner(model.transitions)
    scores = PdfScorer(model.gmms)(features)[:, model.transitions.pdf_of]
    paths = [
        [
            tid
            for phone, n in zip((3, 8, 3), np.diff([0, *cuts, 9]), strict=True)
            for tid in [2 * phone] + [2 * phone - 1] * (n - 1)
        ]
        for cuts in itertools.combinations(range(1, 9), 2)
    ]
    best = max(paths, key=lambda path: scores[np.arange(9), path].sum())
    assert (
        aligner.align(aligner.phone_graph(np.array(paths[0])), model.gmms, features).tolist()
        == best
    )
