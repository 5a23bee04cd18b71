"""A folder's feature pipeline, computed here and as a pipe, against Kaldi's output."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, table

from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.matrix import MATRICES

FIXTURES = ROOT / "tests/data/kaldi/pipeline"


@pytest.fixture(params=["lda", "deltas"])
def expected(request, work):
    """Gives the model's folder a pipeline, and returns what Kaldi made of one utterance."""
    if request.param == "lda":
        shutil.copy(FIXTURES / "final.mat", "exp/tri1")
        Path("exp/tri1/splice_opts").write_text("--left-context=2 --right-context=1\n")
    else:
        Path("exp/tri1/cmvn_opts").write_text("--norm-vars=true\n")
        Path("exp/tri1/delta_opts").write_text("--delta-order=3 --delta-window=3\n")
    return table(FIXTURES / f"{request.param}.ark", MATRICES).popitem()


def test_our_features_are_kaldis(expected):
    key, features = expected
    raw, cmvn = (table(f"data/train/{name}.ark", MATRICES) for name in ("feats", "cmvn"))
    found = ExpDir("exp/tri1").pipeline(raw[key], cmvn[key.split("-")[0]])
    np.testing.assert_allclose(found, features, atol=2e-4)


def test_options_may_come_from_a_config_or_change_nothing(work):
    Path("cmvn.conf").write_text("--norm-vars=true  # and so on\n--norm-means=false\n")
    Path("exp/tri1/cmvn_opts").write_text(
        "--norm-means --config=cmvn.conf --reverse=false --verbose=1"
    )
    pipeline = ExpDir("exp/tri1").pipeline
    assert pipeline.norm_vars and pipeline.norm_means
