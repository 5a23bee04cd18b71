"""--method=module:function, and a function for method= in Python."""

import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, table
from toy import CONTEXT, FEATURES, GAMMA, GLOBAL, GMMS, adapt, means_of

import kaldi_mllr as km
from kaldi_mllr.adapt.user_function import load_function
from kaldi_mllr.kaldi.model import GMMS as GMM_TABLE

(EXAMPLE,) = re.findall("(?s)<<'EOF'\n(.*?)EOF", (ROOT / "docs/methods.md").read_text("utf-8"))


@pytest.fixture
def my_map(work, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_map.py").write_text(EXAMPLE)
    yield
    sys.modules.pop("my_map", None)


def test_the_manuals_map_is_gmm_adapt_maps(my_map, est, kaldi):
    est("--method=my_map:estimate", "--write-gmms=ark:ours", "--num-threads=2")
    kaldi(
        "gmm-adapt-map --mean-tau=10 --weight-tau=10 --update-flags=mw --spk2utt=ark:test.spk2utt "
        "final.mdl ark:test.ark ark:test.post ark:kaldis"
    )
    ours, kaldis, model = (
        table("ours", GMM_TABLE),
        table("kaldis", GMM_TABLE),
        km.read_model("final.mdl"),
    )
    assert ours.keys() == kaldis.keys() and len(ours) == 4
    for speaker, gmms in kaldis.items():
        assert np.abs(gmms.means - model.gmms.means).max() > 1
        for part in ("means", "weights", "variances"):
            np.testing.assert_allclose(
                getattr(ours[speaker], part), getattr(gmms, part), 1e-3, 2e-3
            )


def test_it_decodes_in_passes_by_a_files_name(my_map, cli):
    Path("local").mkdir()
    Path("my_map.py").rename("local/my_map.py")
    words = ["--write-result=-", "exp/tri1", "data/test", "local/my_map.py:estimate passes=1"]
    done = cli("evaluate", *words)
    before, after = json.loads(done.out)["rows"]
    assert after["adapted_speakers"] == 4 and after["errors"] != before["errors"]
    assert "Added to the method local/my_map.py:estimate: cross-validation" in done.err


def test_two_files_of_one_name_are_two_methods(my_map):
    for folder in "ab":
        Path(folder).mkdir()
        Path(folder, "m.py").write_text(f"def estimate(stats): return '{folder}'")
    assert [load_function(f"{folder}/m.py:estimate")(None) for folder in "ab"] == ["a", "b"]


def test_the_statistics_are_the_frames():
    given = []
    assert adapt(method=given.append).is_identity
    (stats,) = given
    np.testing.assert_allclose(stats.occupancy, GAMMA.sum(axis=0), atol=1e-3)
    np.testing.assert_allclose(stats.sums, GAMMA.T @ FEATURES, atol=1e-2)
    np.testing.assert_allclose(stats.squares, GAMMA.T @ FEATURES**2, 1e-3, 1e-2)


def bias(stats):
    precisions = 1 / stats.gmms.variances
    residuals = stats.sums - stats.occupancy[:, None] * stats.gmms.means
    shift = (residuals * precisions).sum(axis=0) / (stats.occupancy @ precisions)
    return km.Transforms([np.column_stack([np.eye(4), shift])], [0] * stats.tree.num_classes)


def test_it_may_return_transforms_gaussians_or_both():
    expected = adapt(method="structured", structure="bias", **GLOBAL)
    moved = replace(GMMS, means=means_of(expected))
    for method in (
        lambda stats: km.Adaptation(bias(stats), details={"mine": np.float32(2)}),
        lambda stats: km.Adaptation(refined=moved, details={"mine": 2}),
        lambda stats: km.Adaptation(bias(stats), refined=moved, details={"mine": 2}),
    ):
        found = adapt(method=method)
        np.testing.assert_allclose(means_of(found), moved.means, atol=1e-4)
        assert found.details["gain"] == pytest.approx(expected.details["gain"], rel=1e-3)
        assert (
            json.loads(json.dumps(found.details))["user"] == {"mine": 2}
            and found.details["adapted"]
        )
        assert len(found.transforms.of_class) == CONTEXT.tree.num_classes
    assert adapt(method=method, mllr_min_count=1e4).is_identity


def test_a_class_without_a_transform_stays_as_it_is():
    found = adapt(method=lambda s: km.Adaptation(replace(bias(s), of_class=[-1, 0, 0, 0])))
    assert ((means_of(found) == GMMS.means).all(axis=1) == (CONTEXT.classes == 0)).all()
    assert found.transforms.of_class.min() == 0


def in_place(stats):
    stats.gmms.means[0] += 1


@pytest.mark.parametrize(
    "method, message",
    [
        (in_place, r"in_place raised ValueError: .*read-only.*test_user_method.py, line \d+"),
        (lambda stats: stats.gmms, "it is a Gmms, not an Adaptation"),
        (lambda stats: km.Adaptation(np.eye(4)), "not a Transforms"),
        (lambda stats: km.Adaptation(feature_transform=np.eye(4)), "adapts the model"),
        (lambda s: km.Adaptation(replace(bias(s), of_class=[1] * 4)), "outside -1 to 0"),
        (
            lambda s: km.Adaptation(refined=replace(s.gmms, means=s.occupancy)),
            "means has the shape",
        ),
        (lambda s: km.Adaptation(refined=replace(s.gmms, variances=-s.squares)), "above 0"),
    ],
)
def test_its_mistakes_are_named(method, message):
    with pytest.raises(km.KaldiMllrError, match=message):
        adapt(method=method)


def test_a_result_that_is_not_finite_adapts_nobody():
    found = adapt(method=lambda s: km.Adaptation(refined=replace(s.gmms, means=s.sums / 0)))
    assert found.is_identity and found.details["failed"]


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--method=absent:estimate"], "No module named 'absent'"),
        (["--method=absent.py:estimate"], "absent.py does not exist"),
        (["--method=my_map:TAU"], "my_map.py has no function TAU"),
        (["--method=broken:estimate"], "broken.py, line 1"),
        (["--method=my_map"], "or your own, as module:function"),
    ],
)
def test_a_wrong_name_gets_one_error(flags, message, my_map, est):
    Path("broken.py").write_text("import numpy as np; np.absent")
    est(*flags, fails=message)
