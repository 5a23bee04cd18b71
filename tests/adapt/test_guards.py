"""Speech that cannot teach anything does no harm, or draws a warning."""

from dataclasses import replace

import numpy as np
import pytest
from support import draw, near_unit, save, table, toy_model

import kaldi_mllr
import kaldi_mllr as km
from kaldi_mllr.base.affine import apply_affine
from kaldi_mllr.gmm.likelihood import PdfScorer
from kaldi_mllr.kaldi.posteriors import POSTERIORS, write_post


@pytest.fixture
def speech(work):
    posts = km.read_posteriors("ark:test.post")
    return [
        (x, post.ids)
        for (_, x), (_, post) in zip(km.read_features("ark:test.ark"), posts, strict=True)
    ][:10]


@pytest.mark.parametrize("space", ["model", "feature"])
def test_auto_backs_off_from_noise_with_transcripts(space, speech, caplog):
    rng, adapter = np.random.default_rng(0), km.Adapter("final.mdl", "regtree", space=space)
    assert adapter.adapt(speech).details["adapted"] and not caplog.text
    noise = [(rng.normal(size=x.shape) * x.std(axis=0), alignment) for x, alignment in speech]
    assert adapter.adapt(noise).is_identity and "does not fit the states" in caplog.text


@pytest.mark.parametrize("cv_folds", [1, 4])
def test_speech_that_does_not_fit_is_scored_by_the_unadapted_model(cv_folds, speech):
    rng, adapter = np.random.default_rng(0), km.Adapter("final.mdl", "regtree")
    noise = [(rng.normal(size=x.shape) * x.std(axis=0), alignment) for x, alignment in speech]
    scores = next(adapter.scores(noise, cv_folds=cv_folds))
    unadapted = PdfScorer(km.read_model("final.mdl").gmms)(noise[0][0])
    np.testing.assert_allclose(scores, unadapted, rtol=1e-3, atol=1e-2)


def test_a_speaker_who_is_only_far_from_the_model_is_adapted_to():
    model = toy_model(maximum=1)
    means = apply_affine(near_unit(0, size=0.3), model.gmms.means) + 9
    speech = [draw(model.gmms, 500, seed, means) for seed in range(4)]
    found = km.Adapter(model, km.make_tree(model, 2)).adapt(speech)
    assert np.abs(found.refined.means - means).mean() < 0.3


def test_repeating_a_sentence_does_not_bend_the_features(speech):
    adapter = km.Adapter("final.mdl", "regtree", space="feature")
    once, often = (adapter.adapt(speech[:1] * n).details["gain"] for n in (1, 30))
    assert often < 1.3 * once


def test_the_papers_methods_warn_when_little_of_the_model_is_heard(speech, caplog):
    adapter = km.Adapter("final.mdl", "regtree", method="structured")
    assert adapter.adapt(speech).details["adapted"] and not caplog.text
    word = (speech[0][0][:35], speech[0][1][:35])
    assert adapter.adapt([word] * 15).details["adapted"] and "covers only about" in caplog.text


def test_posteriors_of_other_states_draw_a_warning_with_any_method(est, model):
    posts = table("test.post", POSTERIORS["post"])
    other = np.random.default_rng(0).permutation(model.gmms.num_pdfs)[model.transitions.pdf_of]
    save(
        "other",
        {key: replace(post, ids=other[post.ids]) for key, post in posts.items()},
        write_post,
    )
    assert "the states given" in est("--method=full", "--post-type=pdf-post", post="ark:other").err


def test_unknown_silence_is_read_from_the_folder_or_said(cli, tmp_path):
    km.write_model(path := tmp_path / "final.mdl", toy_model())
    assert "are unknown" in cli("make-regtree", path, tmp_path / "regtree").err
    (tmp_path / "phones.txt").write_text("<eps> 0\nsil 1\n")
    assert "unknown" not in cli("make-regtree", path, tmp_path / "regtree").err
    assert km.Adapter(path).tree.sizes[0] == toy_model().gmms.sizes[0]


def test_a_steady_sound_teaches_nothing_in_feature_space(work):
    rng, posts = np.random.default_rng(0), [*kaldi_mllr.read_posteriors("ark:test.post")][:8]
    hum = [(rng.normal(0, 0.5, (post.num_frames, 39)), post) for _, post in posts]
    assert kaldi_mllr.Adapter.from_directory("exp/tri1", space="feature").adapt(hum).is_identity


def test_one_word_moves_the_model_half_as_far(speech, model, monkeypatch):
    word = [(speech[0][0][:35], speech[0][1][:35])] * 15
    adapter = km.Adapter("final.mdl", "regtree")
    hedged = [adapter.adapt(each) for each in (word, speech)]
    monkeypatch.setattr("kaldi_mllr.estimators.auto.model_space._ENOUGH_STATES", 0)
    for found, each, share in zip(hedged, (word, speech), (0.5, 1), strict=True):
        moves = [a.refined.means - model.gmms.means for a in (found, adapter.adapt(each))]
        assert moves[0].any()
        np.testing.assert_allclose(moves[0], share * moves[1], atol=1e-4)


def test_features_of_another_kind_are_named(cli, work, model):
    """A PLP model expects far smaller numbers than MFCCs are, in another arrangement."""
    gmms, order = model.gmms, np.random.default_rng(0).permutation(39)
    other = replace(gmms, means=gmms.means[:, order] / 30, variances=gmms.variances[:, order] / 900)
    km.write_model("exp/tri1/final.mdl", replace(model, gmms=other))
    cli("decode", "exp/tri1", "recordings/f2", "exp/tri1/graph", "out", fails="PLP")
