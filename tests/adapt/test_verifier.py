"""The ratios against brute force, and the verdicts and the comparison on drawn data."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm
from support import draw, log_densities, toy_model

from kaldi_mllr.adapt.fit.choice import best_candidate, split_off_outliers
from kaldi_mllr.adapt.fit.decoys import decoys_of
from kaldi_mllr.adapt.fit.garbage import GarbageModel
from kaldi_mllr.adapt.fit.verifier import Calibration, Verdict, mean_ratio

NO_SILENCE = np.zeros(100, bool)


def test_ratios_are_against_the_fifth_best_of_a_hundred_pdfs():
    gmms = toy_model(pdfs=100).gmms
    features, alignment = draw(gmms, 50)
    densities, pdfs = log_densities(gmms, features), alignment // 2 - 1
    scores = np.column_stack([logsumexp(densities[:, gmms.pdf_of == n], 1) for n in range(100)])
    best, fifth = np.sort(scores)[:, [-1, -5]].T
    ratios, unit = GarbageModel(gmms, NO_SILENCE).ratios(features, pdfs, 1)
    expected = (scores[np.arange(50), pdfs] - fifth) / (best - fifth).mean()
    np.testing.assert_allclose(ratios, expected.clip(-2, 2), atol=1e-3)
    assert unit == pytest.approx((best - fifth).mean(), rel=1e-3)


@pytest.mark.parametrize("sharpness", [0.3, 1, 30])
def test_verdicts_hold_however_sharp_the_model_is(sharpness):
    gmms = toy_model(pdfs=100, dim=10).gmms
    gmms = replace(gmms, variances=gmms.variances / sharpness)
    features, alignment = draw(gmms, 300)
    garbage, pdfs = GarbageModel(gmms, NO_SILENCE), alignment // 2 - 1
    right, wrong = (garbage.ratios(features, labels)[0] for labels in (pdfs, pdfs[::-1]))
    assert mean_ratio(right) == pytest.approx(1, abs=0.1)
    calibration = Calibration.fitted([right, wrong], *decoys_of(garbage, [(features, pdfs)]))
    assert [Verdict.of(calibration.log_odds(x)) for x in (right, wrong)] == [
        Verdict.FITS,
        Verdict.MISMATCH,
    ]


def verdicts(levels, chance, unit):
    pieces = [np.full(250, level) for level in levels]
    calibration = Calibration.fitted(pieces, np.full(1000, chance), unit)
    return calibration, [Verdict.of(calibration.log_odds(piece)).name for piece in pieces]


def test_one_ratio_is_right_in_noise_and_wrong_in_clear_speech():
    assert verdicts([0.1] * 5, chance=-0.4, unit=4.5)[1] == ["FITS"] * 5
    assert verdicts([0.1] * 5, chance=0.0, unit=9.0)[1] == ["MISMATCH"] * 5


def test_wrong_transcripts_do_not_lower_what_right_ones_are_held_to():
    alone, _ = verdicts([0.9] * 2, 0.0, 9.0)
    mixed, names = verdicts([0.9] * 2 + [0.0] * 6, 0.0, 9.0)
    assert names == ["FITS"] * 2 + ["MISMATCH"] * 6 and mixed.speaker_odds > 5
    assert mixed.margin == pytest.approx(alone.margin, abs=0.03)


def test_the_odds_are_those_of_two_gaussians():
    ratios, deviation = np.full(100, 0.4), (4 / 100 + 0.008) ** 0.5
    right, wrong = (norm.logpdf(0.4, mean, deviation) for mean in (1.0, 0.0))
    assert Calibration.assumed(1.0).log_odds(ratios) == pytest.approx(right - wrong + np.log(49))


def test_only_a_stretch_that_outweighs_its_cost_is_a_flaw():
    ratios = np.repeat(np.random.default_rng(0).normal(0.9, 0.6, 1000), 3)
    ratios[600:650], ratios[2000:2060] = -1, np.nan
    calibration = Calibration.assumed(mean_ratio(ratios))
    (flaw,) = calibration.wrong_stretches(ratios, calibration.gap_cost)
    assert [flaw.start, flaw.stop] == pytest.approx([600, 650], abs=7)


def test_a_flaw_must_show_more_in_a_clean_transcript_and_in_poor_speech():
    sloppy, clean, poor = (
        Calibration.assumed(margin).counting(errors, 0, 200)
        for margin, errors in ((1, 20), (1, 0), (0.5, 0))
    )
    assert 0 < 2 * sloppy.gap_cost < clean.gap_cost < poor.gap_cost / 1.5


def test_the_first_adaptation_stands_unless_it_is_clearly_beaten():
    first, noise = np.zeros(100), np.tile([-20.0, 20], 50)
    assert best_candidate([first, first + 0.5, noise + 2]) == 0
    assert best_candidate([first, first + 2, first + 3, noise + 3.5]) == 2


def test_every_utterance_ends_in_one_group():
    groups = list(split_off_outliers(9, lambda left, before: (before, left[1:])))
    assert groups == [([0], 0), ([1], 1), ([2], 2), ([3], 3), ([4, 5, 6, 7, 8], 4)]
