"""Every method as one feature transform, and whose each table is."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import ENROL, ROOT, as_sat_model, draw, near_unit, speech_of, table
from toy import CONTEXT, GLOBAL, GMMS, adapt

import kaldi_mllr as km
from kaldi_mllr.base.affine import apply_affine
from kaldi_mllr.estimators import fmllr as feature_space
from kaldi_mllr.estimators.predictive import nearest_transform
from kaldi_mllr.estimators.structures import Structure, named_mask
from kaldi_mllr.kaldi.matrix import MATRICES


def test_it_is_the_fmllr_of_speech_drawn_from_the_adapted_model():
    means = apply_affine(near_unit(2, size=0.05), GMMS.means)
    adaptation = km.Adaptation(refined=km.Gmms(GMMS.bounds, GMMS.weights, means, GMMS.variances))
    speech = speech_of(CONTEXT, draw(GMMS, 100_000, means=means)).with_adaptation(adaptation)
    full = Structure("full", named_mask("full", 4), 0, 0)
    sampled = feature_space.solve_masked(feature_space.accumulate(speech), full)
    assert np.abs(sampled - np.eye(4, 5)).max() > 0.05
    np.testing.assert_allclose(nearest_transform(CONTEXT, adaptation), sampled, atol=0.01)


def test_a_users_shift_of_the_means_is_undone_exactly():
    def shift(stats):
        matrix = np.eye(4, 5) + np.outer([1, 2, 3, 4], np.eye(5)[-1])
        return km.Adaptation(km.Transforms(matrix[None], np.zeros(stats.tree.num_classes, int)))

    found = adapt(method=shift, space="feature")
    np.testing.assert_allclose(found.feature_transform[:, -1], [-1, -2, -3, -4], atol=1e-3)
    assert found.transforms is None and found.details["predictive"]


def test_a_method_keeps_its_own_form_unless_an_option_needs_the_model():
    own, tied = (adapt(method="structured", space="feature", **more) for more in ({}, GLOBAL))
    assert own.feature_transform[0, 3] == 0 and "predictive" not in own.details
    assert tied.feature_transform[0, 3] != 0 and tied.details["predictive"]
    assert adapt(method="mdl", candidates="bias,wpc", space="feature").details["predictive"]


@pytest.mark.parametrize("preset", sorted(ROOT.glob("conf/*.yaml")), ids=lambda path: path.stem)
def test_every_preset_has_a_feature_transform_under_its_own_name(preset, est):
    said = est(f"--config={preset}", "--space=feature", "--write-details=d").err
    records = [json.loads(line) for line in Path("d").read_text().splitlines()]
    assert f"method: {records[0]['method']}\n" in preset.read_text()
    assert f"those of the method {records[0]['method']}" in said
    assert max(record["gain"] for record in records) > 1 and len(table("out.ark", MATRICES)) == 4


def test_apply_gives_the_same_transforms_from_stored_ones(est, cli):
    est("--method=fuzzy", "--space=feature", out="ark:direct")
    est("--method=fuzzy")
    cli("apply", "--space=feature", "final.mdl", "regtree", "ark:out.ark", "ark:applied")
    cli("apply", "--space=feature", "--speaker=f2", "final.mdl", "regtree", "ark:out.ark", "f2.mat")
    direct, applied = table("direct", MATRICES), table("applied", MATRICES)
    np.testing.assert_allclose([*applied.values()], [*direct.values()], atol=0.02)
    assert Path("f2.mat").read_bytes() in Path("applied").read_bytes()


def test_the_transform_beneath_is_named_and_can_be_kaldis(work, cli, model):
    as_sat_model(model)
    said = cli("adapt", "--method=wpc", *ENROL, "usual").err
    assert "beneath it are those of the method auto" in said and "--fmllr-method=full" in said
    cli("adapt", "--method=wpc", "--mllr-min-count=0", "--fmllr-method=full", *ENROL, "plain")
    cli("adapt", "--method=full", "--space=feature", "--silence-weight=0.01", *ENROL, "fmllr")
    usual, plain, fmllr = (Path(n, "trans.1").read_bytes() for n in ("usual", "plain", "fmllr"))
    assert usual != plain == fmllr
    record = json.loads(Path("plain/details.jsonl").read_text().splitlines()[0])
    assert (record["method"], record["fmllr_method"]) == ("wpc", "full")


def test_the_scripts_give_a_papers_transforms_with_the_users_tree(recipe, cli):
    cli("make-regtree", "--max-leaves=3", "final.mdl", "three")
    options = "--nj 1 --method fuzzy --space feature --regtree three"
    done = recipe(f"local/enrol_mllr.sh {options} data/test data/lang exp/tri1 exp/e")
    assert "those of the method fuzzy" in done.stdout + done.stderr
    record = json.loads(Path("exp/e/details.1.jsonl").read_text().splitlines()[0])
    assert record["predictive"] and record["gain"] > 1 and max(record["nodes"]) < 5
