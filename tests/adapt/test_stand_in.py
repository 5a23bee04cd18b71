"""A large model is searched through a small one, and still gives the scores that count."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import ctm, draw, log_densities, toy_model

import kaldi_mllr as km
from kaldi_mllr.adapt import stand_in
from kaldi_mllr.adapt.schedule import Change, Progress, Schedule
from kaldi_mllr.adapt.stored.details import read_details
from kaldi_mllr.gmm import likelihood
from kaldi_mllr.gmm.merging import merged, merging_groups, moved_like
from kaldi_mllr.gmm.model import Gmms
from kaldi_mllr.kaldi.text import read_keyed

GRAPH = "exp/tri1/graph"


def split(gmms, times, spread=0.1):
    weights, means, variances = (
        np.repeat(array, times, 0) for array in (gmms.weights, gmms.means, gmms.variances)
    )
    means = means + np.random.default_rng(0).normal(0, spread, means.shape) * np.sqrt(variances)
    return Gmms(times * gmms.bounds, weights / times, means, variances)


@pytest.fixture
def large(work, model):
    """The sample's model, with so many Gaussians that it gets a stand-in."""
    gmms = split(model.gmms, 1 + int(1.5 * stand_in.MIN_GAUSSIANS) // model.gmms.num_gaussians)
    assert stand_in.is_large(gmms) and not stand_in.is_large(model.gmms)
    km.write_model("exp/tri1/final.mdl", replace(model, gmms=gmms))
    Path("exp/tri1/regtree").unlink()
    return gmms


@pytest.fixture
def scored(monkeypatch):
    """For each scorer that is made, the Gaussians of its model."""
    sizes, make = [], likelihood.PdfScorer.__init__

    def counting(self, gmms, pdfs=None):
        sizes.append(gmms.num_gaussians)
        make(self, gmms, pdfs)

    monkeypatch.setattr(likelihood.PdfScorer, "__init__", counting)
    return sizes


def test_merging_finds_the_gaussians_that_were_split():
    gmms = toy_model(dim=8, maximum=4).gmms
    groups = merging_groups(larger := split(gmms, 9), gmms.num_gaussians)
    assert (groups.reshape(-1, 9) == groups[::9, None]).all()
    assert len(set(groups)) == gmms.num_gaussians
    features = draw(gmms, 50)[0]
    ours, true = (likelihood.PdfScorer(g)(features) for g in (merged(larger, groups), gmms))
    np.testing.assert_allclose(ours.max(axis=1), true.max(axis=1), atol=0.6)


def test_merging_keeps_each_pdfs_mean_and_variance():
    gmms = toy_model(maximum=9).gmms
    small = merged(gmms, merging_groups(gmms, gmms.num_gaussians // 3))
    assert small.num_gaussians < gmms.num_gaussians / 2 and small.sizes.min() == 1

    def moments(g):
        terms = g.weights[:, None] * np.hstack([g.means, g.means**2 + g.variances])
        return np.add.reduceat(terms, g.bounds[:-1])

    np.testing.assert_allclose(moments(small), moments(gmms), atol=1e-5)


def test_gaussians_move_with_their_group():
    gmms = toy_model(maximum=9).gmms
    small = merged(gmms, groups := merging_groups(gmms, gmms.num_gaussians // 3))
    shifts = np.random.default_rng(0).normal(size=small.means.shape)
    after = replace(small, means=small.means + shifts, variances=2 * small.variances)
    moved = moved_like(gmms, groups, small, after)
    np.testing.assert_allclose(merged(moved, groups).means, after.means, atol=1e-6)
    np.testing.assert_allclose(moved.variances, 2 * gmms.variances)
    assert np.isfinite(log_densities(moved, np.zeros((1, 4)))).all()


def test_a_draft_is_rescored_even_if_nothing_changed():
    speakers = (Progress(4, 1, Change(0, 9), is_draft) for is_draft in (False, True))
    assert [Schedule(4).takes(2, speaker) for speaker in speakers] == [False, True]


def test_the_last_search_is_no_draft_nor_one_after_unexpected_changes():
    is_draft = Schedule(4).is_draft
    assert [is_draft(number, Progress(3)) for number in (1, 2, 3)] == [True, False, False]
    assert is_draft(3, Progress(4, 2, Change(8, 100, risk=10)))
    assert not is_draft(3, Progress(4, 2, Change(12, 100, risk=10)))
    assert not Schedule(4, until_same=True).is_draft(1, Progress(4))


def test_only_the_last_search_keeps_all_states(cli, work, monkeypatch):
    import kaldi_decoder

    limits, usual = [], kaldi_decoder.FasterDecoderOptions
    monkeypatch.setattr(
        kaldi_decoder, "FasterDecoderOptions", lambda *given: limits.append(given) or usual(*given)
    )
    cli("decode", "--num-threads=1", "--baseline=false", "exp/tri1", "recordings/f4", GRAPH, "out")
    is_full = [active == 4000 for _, active, _ in limits]
    assert len(is_full) >= 12 and is_full == [False] * (len(is_full) - 4) + [True] * 4
    assert {beam for beam, *_ in limits} == {12}


def test_decoding_needs_the_model_for_the_last_pass_alone(large, cli, scored):
    cli("decode", "--num-threads=1", "exp/tri1", "recordings/f4", GRAPH, "out")
    assert read_keyed("out/text") == read_keyed("out/reference.txt")
    details = [json.loads(line) for line in Path("out/details.jsonl").read_text().splitlines()]
    assert min(record["passes"] for record in details) > 1
    assert min(scored) <= 1.1 * stand_in.MIN_GAUSSIANS and scored[-1] == large.num_gaussians


def test_aligning_searches_the_stand_in_and_finds_the_models_times(large, cli, scored, monkeypatch):
    cli("align", "--num-threads=1", "exp/tri1", "recordings/f4", "lexicon.txt", "quick")
    assert min(scored) <= 1.1 * stand_in.MIN_GAUSSIANS and scored[-1] == large.num_gaussians
    scored.clear()
    cli(
        "align",
        "--num-threads=1",
        "--boundaries=frames",
        "exp/tri1",
        "recordings/f4",
        "lexicon.txt",
        "path",
    )
    assert min(scored) == large.num_gaussians
    monkeypatch.setattr(stand_in, "MIN_GAUSSIANS", 10**9)
    cli("align", "--num-threads=1", "exp/tri1", "recordings/f4", "lexicon.txt", "exact")
    quick, exact = (
        np.array([start for words in ctm(f"{name}/words.ctm").values() for _, start, _ in words])
        for name in ("quick", "exact")
    )
    assert np.abs(quick - exact).mean() < 0.003


def test_enrolling_through_the_stand_in_teaches_the_model(large, cli):
    cli("enrol", "exp/tri1", "recordings/f4", "lexicon.txt", "voices")
    cli("decode", "--enrolled=voices", "exp/tri1", "recordings/f4", GRAPH, "out")
    assert read_keyed("out/unadapted.txt") == read_keyed("out/reference.txt")


def test_only_the_listed_speakers_are_scored_by_the_stand_in(large, cli, scored):
    Path("two").write_text("".join(Path("test.spk2utt").read_text().splitlines(True)[:2]))
    Path("drafts").write_text(Path("two").read_text().split()[0] + "\n")
    tables = ("--spk2utt=two", "--posteriors=ark:test.post", "--drafts=drafts", "--cv-folds=2")
    cli("score", *tables, "exp/tri1/final.mdl", "ark:test.ark", "ark:/dev/null")
    assert scored[0] <= 1.1 * stand_in.MIN_GAUSSIANS and scored[-1] == large.num_gaussians


def test_the_scripts_lattices_have_the_models_own_scores(recipe, large):
    recipe("utils/subset_data_dir.sh --first data/test 5 few")
    decode = f"local/decode_mllr.sh --nj 1 --passes {{0}} {GRAPH} few exp/tri1/d{{0}}"
    for passes in (1, 2):
        recipe(decode.format(passes))
    assert [read_details(Path(f"exp/tri1/d{n}"))["f2"]["passes"] for n in (1, 2)] == [1, 2]
    assert "gmm-rescore-lattice" in Path("exp/tri1/d2/log/decode.1.log").read_text()
    features = "apply-cmvn --utt2spk=ark:few/utt2spk scp:few/cmvn.scp scp:few/feats.scp ark:- |"
    rescored = (
        f"gmm-rescore-lattice exp/tri1/final.mdl ark:- 'ark:{features} add-deltas ark:- ark:- |'"
    )
    for name, step in (("ours", "lattice-copy ark:-"), ("kaldis", rescored)):
        recipe(
            f"gunzip -c exp/tri1/d2.si/lat.1.gz | {step} ark:- | lattice-1best ark:- ark:- | "
            f"nbest-to-linear ark:- ark:/dev/null ark:/dev/null ark:/dev/null ark,t:{name}"
        )
    ours, kaldis = ([*map(float, read_keyed(name).values())] for name in ("ours", "kaldis"))
    np.testing.assert_allclose(ours, kaldis, rtol=1e-5)
