"""Cross-validated scores: no utterance is scored by a model that it taught."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from support import draw, near_unit, toy_model

import kaldi_mllr as km
from kaldi_mllr.adapt import scores as scores_module
from kaldi_mllr.adapt.model import OpenedModel
from kaldi_mllr.adapt.one_pass import PassAdapter
from kaldi_mllr.adapt.schedule import Change, Progress, Schedule
from kaldi_mllr.base.affine import apply_affine
from kaldi_mllr.base.spool import Spool
from kaldi_mllr.estimators.options import Options
from kaldi_mllr.estimators.utterance import Utterance, uncertainty
from kaldi_mllr.gmm.likelihood import PdfScorer, heavy_tailed_scores

MODEL = toy_model(maximum=1)
MEANS = apply_affine(near_unit(1), MODEL.gmms.means)
PAIRS = [draw(MODEL.gmms, 100, seed, MEANS) for seed in range(8)]


def test_each_utterance_gets_the_model_of_the_others():
    adapter = km.Adapter(MODEL, km.make_tree(MODEL, 2), method="structured", structure="full")
    for number, scores in enumerate(adapter.scores(PAIRS)):
        others = adapter.adapt(PAIRS[:number] + PAIRS[number + 1 :])
        expected = PdfScorer(adapter.adapted_model(others).gmms)(PAIRS[number][0])
        np.testing.assert_allclose(scores, expected, rtol=1e-3, atol=1e-2)


def test_a_mistake_does_not_vote_for_itself():
    features, right = PAIRS[0]
    distances = np.linalg.norm(MEANS - MEANS[0], axis=1)
    rival = np.argsort(distances)[1]
    # The decoder took 40 frames of pdf 0 for its nearest rival.
    said = MEANS[0] + np.random.default_rng(0).normal(size=(40, 4))
    first = (np.vstack([said, features[40:]]), np.append(np.full(40, 2 * rival + 2), right[40:]))
    adapter = km.Adapter(MODEL, km.make_tree(MODEL, 2))
    margins = []
    for folds in (1, 16):
        scores = next(adapter.scores([first, *PAIRS[1:]], cv_folds=folds))[:40]
        margins.append((scores[:, 0] - scores[:, rival]).mean())
    assert margins[1] > max(margins[0], 0)


def folded(model, pairs):
    pdf_of = model.transitions.pdf_of
    posteriors = [km.Posteriors.from_alignment(ids).compact(pdf_of, 0) for _, ids in pairs]
    speech = Spool(
        Utterance(x, post, lattice_pdfs=post)
        for (x, _), post in zip(pairs, posteriors, strict=True)
    )
    opened = OpenedModel(model, Options(supervised=False, silence_phones=""))
    return speech, PassAdapter(opened).scores(speech)[1]


def test_rescoring_builds_only_the_pdfs_of_a_folds_lattices():
    model = toy_model(pdfs=200)
    speech, scores = folded(model, [draw(model.gmms, 100, seed) for seed in range(20)])
    matrices = scores.lattice_blocks(speech, model.gmms.num_pdfs)
    for number, (each, blocks) in enumerate(zip(speech, matrices, strict=True)):
        fold, pdfs = scores.models[scores.pieces[number][0].fold], each.lattice_pdfs.ids
        expected = heavy_tailed_scores(fold.gmms(None), each.features, pdfs)
        np.testing.assert_allclose(np.vstack([*blocks])[np.arange(100), pdfs], expected, rtol=1e-5)
        assert fold.gmms(np.unique(pdfs)).num_gaussians < model.gmms.num_gaussians / 2


def test_a_fold_is_adapted_as_if_its_speech_had_never_been_there():
    """But for the shared transform, which ten times as much other speech holds in place."""
    pairs = [draw(MODEL.gmms, 300, seed, MEANS) for seed in range(16)]
    features, ids = pairs[0]
    pairs[0] = (features + 3 * (ids == ids[0])[:, None].astype("f4"), ids)
    means = [model.gmms(None).means[ids[0] // 2 - 1] for model in folded(MODEL, pairs)[1].models]
    errors = np.abs(np.array(means) - MEANS[ids[0] // 2 - 1]).mean(axis=1)
    assert errors.argmin() == 0 and errors[0] < 0.8 * errors[1:].min()


def test_memory_does_not_grow_with_the_folds(monkeypatch):
    model = toy_model(dim=20, pdfs=100, maximum=200)
    speech, scores = folded(model, [draw(model.gmms, 100, seed) for seed in range(16)])
    monkeypatch.setattr(scores_module, "KEPT_BYTES", 0)
    matrices = [np.vstack([*scores.blocks(n, each.features)]) for n, each in enumerate(speech)]
    scores = replace(scores)
    tracemalloc.start()
    for number, each in enumerate(speech):
        assert np.array_equal(np.vstack([*scores.blocks(number, each.features)]), matrices[number])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * model.gmms.linear_form.nbytes


def after_a_pass(schedule):
    return lambda number, change: schedule.takes(number, Progress(4, number - 1, change))


def test_only_what_was_searched_again_is_rescored_again():
    change = Change(2, 10, 0.15)
    assert [Schedule(4).takes(4, Progress(4, last, change)) for last in (2, 3)] == [False, True]
    assert Schedule(4).takes(4, Progress(4, 2, Change(2, 10, 0.15, risk=1)))


def test_little_new_speech_does_not_pay_for_a_pass_over_an_enrolled_speaker():
    assert [Schedule(4).enrolled_limit(n, 1000) for n in (200, 2000, 3000)] == [0, 1, 4]
    assert Schedule(4, keeps_enrolled=True).enrolled_limit(10**6, 1000) == 0


def test_a_search_needs_more_changes_than_the_lattices_expected_errors():
    takes = after_a_pass(Schedule(4))
    assert takes(3, Change(30, 250, 0.04)) and not takes(3, Change(30, 250, 0.04, risk=38))
    assert takes(3, Change(150, 1250, 0.04, risk=190))


def test_doubt_is_the_weight_beside_each_frames_best():
    post = km.Posteriors(2, np.array([0, 0, 1]), np.array([1, 2, 1]), np.float32([0.7, 0.3, 1]))
    assert uncertainty([Utterance(np.zeros((2, 1)), post)]) == pytest.approx(0.15)


def test_only_speakers_whose_words_still_change_are_searched_again():
    change = Change.between([list("abcde"), list("fghij")], [list("abXde"), list("fghijk")], 0.1)
    assert (change.changed, change.words) == (2, 11)
    takes = after_a_pass(Schedule(4))
    assert takes(4, change) and not takes(3, change) and not takes(6, change)
    assert takes(3, Change(5, 11, 0.1)) and takes(2, Change(1, 900)) and not takes(2, Change(0, 11))
    searching = Schedule(4, has_lattices=False)
    far, near = (Progress(4, 1, Change(changed, 100), is_draft=True) for changed in (20, 2))
    assert searching.is_draft(2, far) and not searching.is_draft(4, far)
    assert searching.takes(2, near) and not searching.is_draft(2, near)
    assert not searching.takes(3, Progress(4, 2, Change(20, 100)))
    assert after_a_pass(Schedule(4, until_same=True))(3, Change(1, 900))
