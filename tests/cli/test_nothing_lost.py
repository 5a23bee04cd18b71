"""No command or script loses a file or an edit of the user's."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import thin

import kaldi_mllr as km

# With {} for the data, which differs from run to run.
COMMANDS = [
    "kaldi-mllr align exp/tri1 recordings/{} lexicon.txt out",
    "kaldi-mllr decode --passes=1 --keep-gmms exp/tri1 recordings/{} exp/tri1/graph out",
    "kaldi-mllr adapt exp/tri1 data/{} exp/tri1_ali_test out",
    "kaldi-mllr make-graph exp/tri1 lexicon.txt recordings/{0}/{0}-11.txt out",
    "kaldi-mllr adapt-corpus exp/tri1 data/{} lexicon.txt out",
    "local/decode_mllr.sh --nj 1 --passes 1 --final-model final.mdl exp/tri1/graph data/{} out",
    "local/align_mllr.sh --nj 1 data/{} data/lang exp/tri1 out",
    "local/enrol_mllr.sh --nj 1 data/{} data/lang exp/tri1 out",
    "local/adapt_corpus_mllr.sh --nj 1 data/{} data/lang exp/tri1 out",
    "local/train_mllr_regtree.sh --nj 1 --num-iters 1 data/{} data/lang exp/tri1_ali_test out",
    "local/train_mllr_prior.sh --nj 1 data/train data/lang exp/tri1 out",
]


def files():
    paths = (path for top in Path().glob("out*") for path in top.rglob("[!.]*"))
    return [path for path in paths if path.is_file() and not {"log", "kept"} & {*path.parts}]


def scribbled(paths, words):
    """What the files then hold."""
    for path in paths:
        with open(path, "ab") as file:
            file.write(f"\n{words} {path}\n".encode())
    return {path.read_bytes() for path in paths}


def everything():
    return {p.read_bytes() for top in Path().glob("out*") for p in top.rglob("*") if p.is_file()}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda line: line.split()[line[0] == "k"])
def test_every_byte_of_the_users_can_still_be_found(command, recipe):
    thin(count=2, folder="data/train")
    for name in ("f2", "f4"):
        thin(name, 4, shutil.copytree("data/test", f"data/{name}"))
    for name in ("final.mdl", "tree", "cmvn_opts"):
        shutil.copy(f"exp/tri1/{name}", "exp/tri1_ali_test")
    recipe(command.format("f2"))
    # Under every name that it writes, and with no record that it ever ran there.
    mine = scribbled(files(), "mine")
    for record in [record for top in Path().glob("out*") for record in top.rglob(".written")]:
        record.unlink()
    recipe(command.format("f2"), check=False)
    assert len(mine) > 1 and mine <= everything()
    for top in Path().glob("out*"):
        shutil.rmtree(top)
    recipe(command.format("f2"))
    edits = scribbled([path for path in files() if "speakers" not in path.parts], "an edit")
    assert "kept as" in recipe(command.format("f4")).stderr
    assert edits <= everything()
    assert "kept as" not in recipe(command.format("f2")).stderr.replace(
        "was edited, so it is kept as", ""
    )


def test_the_demo_and_a_new_tree_keep_edits_too(recipe, cli, wheel, tmp_path):
    shutil.copytree(wheel.demo, "out")
    names = ("lexicon.txt", "sentences.txt", "report.html", "tables/spk2utt", "aligned/words.csv")
    edits = scribbled([Path("out", name) for name in names], "an edit")
    cli("demo", "out")
    assert edits <= everything()
    mine = Path("exp/tri1/regtree").read_bytes()
    recipe("local/make_mllr_regtree.sh --max-leaves 3 data/lang exp/tri1")
    assert [path.read_bytes() for path in Path("exp/tri1/kept").iterdir()] == [mine]


def test_other_recordings_textgrids_stay_and_private_files_stay_private(cli, work):
    def align(recording, *options):
        cli("align", *options, "exp/tri1", recording, "lexicon.txt", "out")

    align("recordings/f2/f2-10.flac")
    first = Path("out/textgrids/f2-10.TextGrid").read_bytes()
    os.chmod("out/words.csv", 0o600)
    align("recordings/f2/f2-11.flac")
    assert Path("out/textgrids/f2-10.TextGrid").read_bytes() == first
    for ending in ("flac", "txt"):
        shutil.copy(f"recordings/f2/f2-10.{ending}", f"f2-10.{ending}")
    align("f2-10.flac", "--boundaries=frames")
    assert not Path("out/kept").exists()
    first = Path("out/textgrids/f2-10.TextGrid").read_bytes()
    samples, rate = soundfile.read("f2-10.flac")
    soundfile.write("f2-10.flac", np.roll(samples, rate // 50), rate)
    align("f2-10.flac")
    assert first in everything() and os.stat("out/words.csv").st_mode & 0o777 == 0o600


def test_an_enrolment_is_kept_when_replaced_and_refuses_other_words(cli, work):
    enrol = ("enrol", "exp/tri1", "recordings/f2", "lexicon.txt", "out")
    cli(*enrol)
    cli(*enrol)
    assert not Path("out/kept").exists()
    (first,) = (path.read_bytes() for path in Path("out/speakers").iterdir())
    Path("recordings/f2/f2-10.txt").write_text("One, seven, five.")
    cli(*enrol, "--keep-learning")
    Path("recordings/f2/f2-10.txt").write_text("one seven nine")
    cli(*enrol, "--keep-learning", fails="other words for f2-10")
    assert "out/kept/" in cli(*enrol).err and first in everything()
    km.EnrolledSpeaker("exp/tri1", "exp/tri1/graph").load(*Path("out/kept").iterdir(), "f2")


def test_the_script_keeps_the_speakers_that_it_replaces(recipe):
    thin("f2 f4", 4)
    enrol = "local/enrol_mllr.sh --nj 1 data/test data/lang exp/tri1 out"
    recipe(f"{enrol}; {enrol}")
    assert not Path("out/kept").exists()
    earlier = [path.read_bytes() for path in Path("out/speakers").iterdir()]
    thin("f2", 3)
    recipe(enrol)
    (kept,) = Path("out/kept").iterdir()
    assert sorted(path.read_bytes() for path in kept.glob("speakers/*")) == sorted(earlier)
    km.EnrolledSpeaker("exp/tri1", "exp/tri1/graph").load(kept, "f4")


def test_names_and_long_words_do_no_harm(cli, work):
    (work / "recordings/f2/a\x1b[2Jb.wav").write_text("no audio")
    (work / "recordings/f2/a\x1b[2Jb.txt").write_text("one")
    (work / "recordings/f2/f2-10.txt").write_text("a-" * 100_000)
    inputs = ("exp/tri1", work / "recordings/f2", "lexicon.txt")
    said = cli("align", *inputs, "out").err + cli("validate", *inputs).out
    assert "\x1b" not in said and "\\x1b[2Jb" in said and "over 5000 letters" in said
    cli("report", "out", "page")
    assert "not audio" in (page := Path("page").read_text()) and str(work) not in page
