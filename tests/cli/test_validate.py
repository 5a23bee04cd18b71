"""``validate`` says what a run would read, and fails when the run would."""

import os
import shutil
from pathlib import Path

from kaldi_mllr.kaldi.text import read_keyed

INPUTS = ("exp/tri1", "recordings", "lexicon.txt")


def test_it_names_what_align_then_skips(cli, work):
    home = Path("recordings/f2")
    (home / "f2-10.txt").write_text("one sieben five")
    (home / "f2-11.txt").write_text("seven " * 200)
    (home / "f2-12.flac").write_bytes(b"no audio")
    (home / "lost.txt").write_text("one")
    os.mkfifo(home / "live.wav")
    said = cli("validate", *INPUTS).out
    assert "Found 9 recordings of 2 speakers, named by folders: f2 f4 (12 s)." in said
    assert "Transcripts from .txt files (plain text): 8." in said
    assert "sieben: 1 time, first in recordings/f2/f2-10.txt" in said
    assert "recordings/f2/lost.txt: no recording goes with it" in said
    assert "Found 9 recordings of 2 speakers" in cli("align", *INPUTS, "out").err
    skipped = dict(line.strip().split(": ", 1) for line in said.split("(3):\n")[1].splitlines())
    assert skipped == read_keyed("out/failed.txt")


def test_it_fails_when_the_run_would_and_still_says_the_rest(cli, work):
    with open("lexicon.txt", "a") as file:
        file.write("loch N AO X\n")
    said = cli("validate", *INPUTS, fails="does not: X").out
    assert "\nX        # as in loch" in said and "f4: 4 utterances" in said
    for path in Path("recordings").rglob("*.txt"):
        path.unlink()
    cli("validate", *INPUTS[:2], "data/lang", fails="8 of 8 utterances")
    cli("validate", *INPUTS[:2], "exp/tri1/graph")
    shutil.rmtree("conf")
    cli("validate", *INPUTS[:2], fails="--mfcc-config")


def test_a_data_folder_is_measured_by_its_features(cli, work):
    said = cli("validate", "exp/tri1", "data/test", "data/lang").out
    assert f"Transcripts from data/test/text: {len(read_keyed('data/test/text'))}." in said
