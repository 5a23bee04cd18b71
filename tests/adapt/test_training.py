"""Training over speakers, and the files that it leaves."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, draw, near_unit, speech_of, table, toy_context

import kaldi_mllr as km
from kaldi_mllr.adapt.model import OpenedModel
from kaldi_mllr.adapt.stored.store import read_store
from kaldi_mllr.adapt.stored.trained import fuzzy_of
from kaldi_mllr.adapt.training import statistics as training
from kaldi_mllr.adapt.training.options import ClusterOptions
from kaldi_mllr.base.affine import unit_transform
from kaldi_mllr.estimators import fuzzy
from kaldi_mllr.estimators.adaptation import Transforms
from kaldi_mllr.estimators.equations import TreeEquations
from kaldi_mllr.estimators.structures import Structure, named_mask

CONTEXT = toy_context(leaves=8, pdfs=120, maximum=1)
ADAPTER = OpenedModel(
    CONTEXT.model, ClusterOptions(structure="full", level=1).estimation(), CONTEXT.tree
).adapter
NODES, ONE_HOT = fuzzy.level_weights(CONTEXT.tree, 1)


def speakers(weights):
    """Each has two transforms of its own, which the base classes mix by ``weights``."""
    for seed in range(8):
        pair = np.array([near_unit(2 * seed + n, size=0.3) for n in range(2)])
        means = fuzzy.mix(weights, pair).apply(CONTEXT.gmms.means, CONTEXT.classes)
        yield speech_of(CONTEXT, draw(CONTEXT.gmms, 3000, seed, means)).stats


def logged(text):
    return [float(value) for value in re.findall(r"Auxiliary function (\S+)", text)]


def test_hard_training_finds_planted_classes(caplog):
    caplog.set_level("INFO")
    side = ONE_HOT[:, 1].astype(int)
    side[[CONTEXT.tree.leaves(node)[0] for node in NODES]] ^= 1
    stats, tree = list(speakers(np.eye(2)[side])), CONTEXT.tree
    for _ in range(4):
        total = training.accumulate_tree(ADAPTER, tree, 0, stats, 1)
        tree = training.update_tree(replace(CONTEXT, tree=tree), total)
    found = {frozenset(tree.leaves(child).tolist()) for child in tree.children[tree.root]}
    assert found == {frozenset(np.flatnonzero(side == n).tolist()) for n in range(2)}
    values = logged(caplog.text)
    assert values == sorted(values) and values[0] < values[-1]


def test_fuzzy_training_finds_planted_weights(caplog):
    caplog.set_level("INFO")
    share = 0.7 * ONE_HOT[:, 0] + np.linspace(0, 0.3, 8)
    planted = np.column_stack([share, 1 - share])
    stats, start = list(speakers(planted)), None
    for _ in range(12):
        total = training.accumulate_fuzzy(ADAPTER, start, 1, stats, 1)
        start = fuzzy_of(training.update_fuzzy(CONTEXT, total), CONTEXT)
    values = logged(caplog.text)
    assert values == sorted(values)
    # Weights are defined only up to a mixing of the transforms.
    np.testing.assert_allclose(start[1] @ np.linalg.lstsq(start[1], planted)[0], planted, atol=0.02)


@pytest.mark.parametrize("name", ["full", "band-3"])
def test_fuzzy_transforms(name):
    equations = TreeEquations(CONTEXT, next(speakers(ONE_HOT)))
    structure = Structure(name, named_mask(name, 4), 0, 0)
    hard = [unit_transform(4) + structure.solve(equations[node]).change for node in NODES]
    start, free = np.array([unit_transform(4)] * 2), np.ones(2, bool)
    np.testing.assert_allclose(
        fuzzy.solve_transforms(equations, structure, ONE_HOT, start, free), hard, atol=1e-9
    )
    weights = ONE_HOT + np.random.default_rng(0).normal(0, 0.2, ONE_HOT.shape)
    joint, alternate = (
        fuzzy.solve_transforms(equations, structure, weights, start, free, j) for j in (True, False)
    )
    np.testing.assert_allclose(joint, alternate, atol=1e-5)

    def gain(matrices):
        changes = fuzzy.mix(weights, matrices).per_class() - unit_transform(4)
        return sum(equations[base].gain(change) for base, change in enumerate(changes))

    for seed in range(5):
        assert gain(joint) > gain(
            joint + np.random.default_rng(seed).normal(0, 1e-3, joint.shape) * structure.mask
        )


def test_run_time_weights_raise_the_auxiliary_function():
    planted = Transforms(np.array([near_unit(n) for n in range(8)]), np.arange(8))
    data = [draw(CONTEXT.gmms, 3000, 0, planted.apply(CONTEXT.gmms.means, CONTEXT.classes))]
    options = {"structure": "full", "tying": "fixed", "level": 1}
    hard, soft = (
        km.Adapter(CONTEXT.model, CONTEXT.tree, method=m, **options).adapt(data)
        for m in ("structured", "fuzzy")
    )
    assert soft.details["gain"] > hard.details["gain"] and len(soft.matrices) == 8


@pytest.mark.parametrize(
    "whole, part",
    [
        (["train-prior"], []),
        (["train-prior", "--space=feature"], ["--space=feature"]),
        (["train-regtree", "--fuzzy", "--iterations=1"], ["--train=fuzzy"]),
        (["train-regtree", "--iterations=1"], ["--train=tree", "--level=1"]),
    ],
)
def test_jobs_add_up_to_one_run(whole, part, est, cli):
    est(*whole[1:], command=whole[0], name="train", out="whole")
    lines = Path("train.spk2utt").read_text().splitlines(keepends=True)
    for job, chosen in enumerate([lines[:2], lines[2:]]):
        Path("some").write_text("".join(chosen))
        est(*part, "--spk2utt=ark:some", command="acc-stats", name="train", out=f"{job}.stats")
    cli("sum-stats", "all.stats", "0.stats", "1.stats")
    cli("update", "final.mdl", "regtree", "all.stats", "parts")
    if "--train=tree" in part:
        assert km.read_tree("parts").fingerprint == km.read_tree("whole").fingerprint
        return
    first, second = (read_store(name, "").arrays for name in ("whole", "parts"))
    for name, array in first.items():
        np.testing.assert_allclose(array, second[name], atol=1e-6)


def test_trained_files_refuse_what_they_were_not_trained_for(est, cli):
    est(command="train-prior", name="train", out="prior")
    est("--fuzzy", "--iterations=1", command="train-regtree", name="train", out="weights")
    est("--prior=prior")
    assert (
        "trained"
        in est(
            "--method=fuzzy", "--fuzzy-weights=weights", "--mllr-min-count=300", "--write-details=-"
        ).out
    )
    est("--prior=prior", "--space=feature", fails="another space")
    est("--prior=weights", fails="holds fuzzy weights, not a prior")
    est("--prior=regtree", fails="does not start as")
    cli("make-regtree", "--max-leaves=5", "final.mdl", "small")
    est("--method=fuzzy", "--fuzzy-weights=weights", tree="small", fails="another tree")
    model = km.read_model("final.mdl")
    km.write_model(
        "other.mdl", replace(model, gmms=replace(model.gmms, means=model.gmms.means + 1))
    )
    est("--prior=prior", model="other.mdl", fails="another model")
    Path("future").write_bytes(Path("prior").read_bytes().replace(b'"version": 1', b'"version": 2'))
    est("--prior=future", fails="Upgrade kaldi-mllr")


def test_files_of_format_version_1_still_open(cli, tmp_path, monkeypatch):
    """These were written by the first release. They stay as they are."""
    monkeypatch.chdir(ROOT / "tests/data/v1")
    inputs = [
        "--spk2utt=ark:spk2utt",
        "--post-type=ali",
        "final.mdl",
        "ark:feats.ark",
        "ark:ali.ark",
        "regtree",
    ]
    results = set()
    for options in (
        [],
        ["--prior=mllr.prior"],
        ["--config=config.yaml"],
        ["--method=fuzzy", "--structure=full", "--fuzzy-weights=fuzzy.weights"],
    ):
        cli("est", *options, *inputs, f"ark:{tmp_path}/x")
        assert not any(
            np.allclose(t.matrices, unit_transform(4)) for t in table(tmp_path / "x").values()
        )
        results.add((tmp_path / "x").read_bytes())
    assert len(results) == 4
    cli("est", "--space=feature", "--prior=fmllr.prior", *inputs, f"ark:{tmp_path}/x")
    for task, kind in [
        ("prior", "a prior"),
        ("tree", "regression tree"),
        ("fuzzy", "fuzzy weights"),
    ]:
        cli("update", "final.mdl", "regtree", f"{task}.stats", tmp_path / "out")
        assert f"kind {kind}" in cli("info", tmp_path / "out").out
    for name in ("result.json", "."):
        cli("report", name, tmp_path / "report.html")
