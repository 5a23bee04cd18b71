"""Parts that do not belong together are named."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ENROL, FOLDERS, save

from kaldi_mllr.kaldi.files import write_object
from kaldi_mllr.kaldi.matrix import write_array


def swap_phones(path):
    text = Path("exp/tri1/phones.txt").read_text()
    Path(path).write_text(text.replace("AH ", "@ ").replace("AO ", "AH ").replace("@ ", "AO "))


def test_other_phone_numbers(cli, work):
    for folder in ("exp/tri1_ali_test", "exp/tri1/graph", "data/lang"):
        swap_phones(f"{folder}/phones.txt")
    cli("adapt", *ENROL, "out", fails="ali_test/phones.txt does not number the phones")
    cli("evaluate", *FOLDERS, fails="graph/phones.txt does not number the phones")
    cli("align", *FOLDERS, "data/lang", "out", fails="AO AH")


def test_another_tree(cli, work):
    for folder in ("exp/tri1_ali_test", "exp/tri1"):
        Path(folder, "tree").write_text("ContextDependency 1 0 ToPdf CE 3 EndContextDependency")
    cli("adapt", *ENROL, "out", fails="made with another tree")
    cli("align", *FOLDERS, "data/lang", "out", fails="exp/tri1/tree gives phone")


def test_transforms_of_other_features(cli, work):
    shutil.copytree("exp/tri1", "exp/lda")
    write_object("exp/lda/final.mat", write_array, np.eye(39, 117))
    Path("exp/lda/decode").mkdir()
    save("exp/lda/decode/trans.1", {"f2": np.eye(39, 40)})
    cli("adapt", "--transform-dir=exp/lda/decode", *ENROL, "out", fails="for other features")


@pytest.mark.parametrize(
    "name, kind", [("raw_trans.1", "raw-fMLLR"), ("online_cmvn", "online-CMVN")]
)
def test_models_with_other_pipelines_are_refused_by_name(name, kind, cli, work):
    Path("exp/tri1", name).touch()
    cli("adapt", *ENROL, "out", fails=kind)


def test_a_folder_for_online_decoding_serves_as_its_offline_model(cli, work):
    cli("adapt", *ENROL, "before")
    shutil.copy("exp/tri1/final.mdl", "exp/tri1/final.oalimdl")
    assert "online CMVN is not applied" in cli("adapt", *ENROL, "after").err
    assert Path("after/xforms.ark").read_bytes() == Path("before/xforms.ark").read_bytes()


def test_a_matrix_under_another_name_is_pointed_at(cli, work):
    Path("exp/tri1/lda.mat").touch()
    Path("exp/tri1/delta_opts").write_text("--delta-order=1")
    cli("adapt", *ENROL, "out", fails="final.mat (the folder has lda.mat)")


def test_no_error_rate_comes_from_transcripts_in_another_spelling(cli, work):
    Path("data/test/text").write_text(Path("data/test/text").read_text().lower())
    cli("evaluate", *FOLDERS, fails="are not in the graph")
