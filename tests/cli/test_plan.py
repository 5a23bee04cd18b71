"""The scripts, ``adapt`` and the API follow one rule for the space and the prior."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import ENROL

import kaldi_mllr as km
from kaldi_mllr.tasks import outputs


@pytest.fixture
def plan(cli, work):
    def run(*options, **keywords):
        where = ("exp/tri1", "data/test", "data/lang/phones/silence.csl")
        return cli("plan", *options, *where, **keywords)

    return run


def test_a_sat_model_needs_feature_transforms(plan):
    assert "space=model" in plan().out
    shutil.copy("final.mdl", "exp/tri1/final.alimdl")
    assert "space=both\nalignment_model=exp/tri1/final.alimdl" in plan().out
    given = plan("--transform-dir=exp/tri1/decode").out
    assert "space=model\nalignment_model=exp/tri1/final.mdl" in given
    Path("flow.yaml").write_text("{space: feature}")
    assert "space=feature" in plan("--mllr-config=flow.yaml").out
    plan("--space=model", fails="is a SAT model")


def test_large_output_is_announced_and_too_large_refused(plan, cli, model, monkeypatch):
    align = (
        "align",
        "--keep-gmms",
        "--space=model",
        "exp/tri1",
        "recordings",
        "lexicon.txt",
        "out",
    )
    options = ("--data-dir=data/test", "--out-dir=exp/tri1/new/decode")
    cli(*align)
    # The recordings are of two speakers, and data/test has four.
    size = 2 * Path("out/gmms.ark").stat().st_size
    monkeypatch.setattr(outputs, "LARGE_OUTPUT_BYTES", size)
    assert "--keep-gmms" not in plan(*options).err
    monkeypatch.setattr(outputs, "LARGE_OUTPUT_BYTES", 0.99 * size)
    assert "--keep-gmms false" in plan(*options).err
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0.99 * size))
    plan(*options, fails="--keep-gmms false")
    assert not plan(*options, "--keep-gmms=false").err.count("GB")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0.49 * size))
    cli(*align, fails="drop --keep-gmms")
    assert Path("out/gmms.ark").stat().st_size == size / 2


def test_the_prior_beside_the_model(plan, est, cli, model):
    est(command="train-prior", name="train", out="exp/tri1/mllr.prior")
    Path("flow.yaml").write_text("{method: wpc}")
    assert "mllr.prior" in plan().out
    assert (
        "mllr.prior" not in plan("--mllr-config=flow.yaml").out + plan("--mllr-opts=--prior=").out
    )
    for out, options in [
        ("found", []),
        ("named", ["--prior=exp/tri1/mllr.prior"]),
        ("none", ["--prior="]),
    ]:
        cli("adapt", *options, *ENROL, out)
    found, named, none = (Path(d, "xforms.ark").read_bytes() for d in ("found", "named", "none"))
    assert found == named != none
    speakers = km.Adapter.from_directory("exp/tri1").adapt_directory(
        "data/test", "exp/tri1_ali_test"
    )
    assert "trained rows" in next(speakers)[1].details["strengths"]
    retrained = replace(model, gmms=replace(model.gmms, means=model.gmms.means + 1))
    km.write_model("exp/tri1/final.mdl", retrained)
    done = plan()
    assert "another model" in done.err and "mllr.prior" not in done.out


@pytest.mark.parametrize(("last", "action"), [(2, "write"), (3, "rescore")])
def test_only_what_was_searched_again_is_rescored_again(last, action, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pass").mkdir()
    files = {"spk2utt": "s u", "before": "u a b c d e f g h i j", "pass/text": "u a b c d e f g h"}
    files |= {"pass/speakers": f"s {last}"}
    files |= {"pass/details.1.jsonl": '{"version": 1, "speaker": "s", "doubt": 0.15}'}
    for name, line in files.items():
        Path(name).write_text(line + "\n")
    assert f"action={action}\n" in cli("schedule", "--passes=4", "spk2utt", "before", "pass").out


def test_what_the_script_adds_to_a_named_method_is_said(plan):
    script = ("--out-dir=exp/tri1/decode", "--mllr-opts=--method=full")
    said = plan(*script).err
    assert all(part in said for part in ("4 passes", "16 folds", "rescoring", "narrow first pass"))
    assert "Added" not in plan(script[0]).err
    plainly = (f"{script[1]} --cv-folds=1", "--passes=1", "--si-dir=exp/tri1/unadapted")
    assert "Added" not in plan(script[0], *plainly).err


def test_training_says_when_it_starts_from_a_new_tree(plan):
    Path("exp/tri1/regtree").unlink()
    assert "regtree=regtree" in plan("--script=train", "--regtree=regtree").out
    assert "Made exp/tri1/regtree, a default tree" in plan("--script=train").err
