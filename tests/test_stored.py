"""What users stored with any release still opens.

``data/release-0.2`` has folders that 1c015d3 wrote, and ``data/release-0.3`` those of 0a9d63f, with
``fitting/wav.scp`` made relative. ``data/release-0.4`` is of 2c64cec. They are
never made again.
"""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from support import ROOT, ctm

import kaldi_mllr as km
from kaldi_mllr.base.written import Written
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir

STORED = ROOT / "tests/data/release-0.2"
STORED_THIRD = ROOT / "tests/data/release-0.3"


@pytest.mark.parametrize(
    "stored, command, source",
    [("decoded", "decode", "exp/tri1/graph"), ("aligned", "align", "lexicon.txt")],
)
def test_stored_results_open_and_are_replaced_whole(stored, command, source, cli, work):
    shutil.copytree(STORED / stored, "out")
    cli("report", "out", "page")
    assert "f2-10" in Path("page").read_text()
    as_then = ["--boundaries=posterior"] * (command == "align")
    assert "edited" not in cli(command, *as_then, "exp/tri1", "recordings/f2", source, "out").err
    assert set(os.listdir(STORED / stored)) <= set(os.listdir("out"))
    assert Path("out/text").read_bytes() == (STORED / stored / "text").read_bytes()
    for key, words in ctm(STORED / stored / "words.ctm").items():
        now = ctm("out/words.ctm")[key]
        assert [w[1] for w in now] == pytest.approx([w[1] for w in words], abs=0.03)


def test_a_stored_default_tree_is_still_known_as_ours(work, model):
    shutil.copytree(STORED / "tri1", "exp/tri1", dirs_exist_ok=True)
    assert ExpDir("exp/tri1").regtree_file() == "exp/tri1/regtree"
    retrained = replace(model.gmms, means=model.gmms.means + 1)
    km.write_model("exp/tri1/final.mdl", replace(model, gmms=retrained))
    assert ExpDir("exp/tri1").regtree_file() is None


def test_a_stored_enrolment_knows_its_utterances(cli, work):
    shutil.copytree(ROOT / "tests/data/release-0.4/enrolment", "voices")
    done = cli("enrol", "--keep-learning", "exp/tri1", "recordings/f4", "lexicon.txt", "voices")
    assert "has 4 utterances already" in done.err
    said = {
        word for path in Path("recordings/f4").glob("*.txt") for word in path.read_text().split()
    }
    new = min({"one", "two", "three", "four", "five", "six", "seven", "eight", "nine"} - said)
    Path("recordings/f4/f4-10.txt").write_text(f"{new} {new}")
    again = ("enrol", "--keep-learning", "--exact-transcripts", "exp/tri1", "recordings/f4")
    cli(*again, "lexicon.txt", "voices", fails="other words for f4-10")


def test_stored_alignments_resume_and_a_stored_enrolment_decodes(recipe):
    for name in ("ali", "enrolled"):
        shutil.copytree(STORED / name, name)
    for name, keys in (("some", "f2-0[0-5]"), ("other", "f2-1")):
        recipe(
            f"grep ^{keys} data/test/utt2spk >keys; "
            f"utils/subset_data_dir.sh --utt-list keys data/test data/{name}"
        )
    said = recipe("local/align_mllr.sh --nj 1 --stage 3 data/some data/lang exp/tri1 ali").stderr
    assert "reuses the graphs and the transforms" in said
    assert Path("ali/trans.1").read_bytes() == (STORED / "ali/trans.1").read_bytes()
    where = "exp/tri1/graph data/other exp/tri1/decode"
    assert (
        "adapted: %WER 0.00"
        in recipe(f"local/decode_mllr.sh --nj 1 --enrolled enrolled {where}").stdout
    )


def test_a_stored_graph_decodes(cli, work):
    cli("decode", "exp/tri1", "recordings/f2", STORED_THIRD / "graph", "out")
    assert Path("out/text").read_bytes() == (STORED_THIRD / "aligned/text").read_bytes()


def test_stored_words_and_fitting_stretches_open_and_are_replaced(cli, work):
    shutil.copytree(STORED_THIRD / "aligned", "out")
    cli("report", "out", "page")
    words = Path("out/words.ctm").read_text().count("\n")
    assert f'["words with a time", {words}]' in Path("page").read_text()
    assert "edited" not in cli("align", "exp/tri1", "recordings/f2", "lexicon.txt", "out").err
    for name in ("words.csv", "fitting/text", "fitting/utt2spk"):
        then, now = (Path(top, name).read_text() for top in (STORED_THIRD / "aligned", "out"))
        assert then.splitlines()[0] == now.splitlines()[0]
        assert then.count("\n") == now.count("\n")


def test_a_stored_record_still_tells_our_files_from_edits():
    record = Written(ROOT / "tests/data/v1/written")
    assert {str(name): record.is_ours(name) for name in record.names()} == {
        "a b.txt": True,
        "c.txt": False,
    }
