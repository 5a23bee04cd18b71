"""``decode``: from recordings to words and their times."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import ctm, rates, table, thin

from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.text import read_keyed

DECODE = ("decode", "exp/tri1", "recordings", "exp/tri1/graph", "out")


def test_it_finds_the_words_where_aligning_puts_them(cli, work):
    assert "0.00% adapted" in cli(*DECODE).err
    cli("align", "exp/tri1", "recordings", "data/lang", "aligned")
    assert read_keyed("out/text") == read_keyed("aligned/text") != read_keyed("out/unadapted.txt")
    found, expected = (
        [times for own in ctm(f"{folder}/words.ctm").values() for _, *times in own]
        for folder in ("out", "aligned")
    )
    assert np.abs(np.subtract(found, expected)).mean() < 0.02
    assert list(table("out/trans.1", MATRICES)) == list(table("out/xforms.ark")) == ["f2", "f4"]


def test_transcripts_and_cores_change_nothing(cli, work):
    cli(*DECODE, "--num-threads=1")
    for path in Path("recordings").rglob("*.txt"):
        path.write_text("foreign words")
    said = cli(*DECODE[:4], "other", "--num-threads=3").err
    assert "no error rate is given" in said and "%" not in said
    for name in ("words.ctm", "trans.1", "xforms.ark"):
        assert Path("out", name).read_bytes() == Path("other", name).read_bytes()


def test_without_any_lexicon_the_times_are_said_to_be_a_guess(cli, work):
    shutil.rmtree("data/lang")
    assert "only a guess" in cli(*DECODE).err
    assert [word for word, _, _ in ctm("out/words.ctm")["f2-10"]] == ["ONE", "SEVEN", "FIVE"]


def test_adapt_and_evaluate_take_recordings_and_compute_cepstral_means(cli, work):
    thin("f2")
    unadapted, adapted = rates(cli, "exp/tri1", "recordings")
    assert adapted < unadapted / 2
    cli("adapt", "exp/tri1", "data/test", "exp/tri1_ali_test", "stored")
    for name in ("cmvn.scp", "spk2utt"):
        Path("data/test", name).unlink()
    cli("adapt", "exp/tri1", "data/test", "exp/tri1_ali_test", "computed")
    found = (table(f"{folder}/xforms.ark")["f2"].matrices for folder in ("stored", "computed"))
    assert next(found) == pytest.approx(next(found), abs=0.05)


def test_the_report_opens_what_decode_and_align_write(cli, work):
    cli(*DECODE)
    cli("align", "exp/tri1", "recordings", "lexicon.txt", "aligned")
    for folder, shown in (("out", '"f2-10": "ONE SEVEN FIVE"'), ("aligned", '"f2-10": "misfit ')):
        cli("report", folder, "page")
        assert shown in Path("page").read_text()


def test_a_speaker_far_from_the_model_and_floats_on_the_16_bit_scale(cli, work):
    samples, rate = soundfile.read("recordings/f4/f4-10.flac")
    Path("two").mkdir()
    soundfile.write("two/a.wav", 32768 * samples, rate, "FLOAT")
    shutil.copy("recordings/f4/f4-11.flac", "two/b.flac")
    cli("decode", "exp/tri1", "two", *DECODE[3:])
    assert read_keyed("out/text") == {"a": "NINE SEVEN NINE", "b": "SIX NINE FIVE SIX FIVE"}


def test_a_far_voice_is_adapted_to_though_the_first_pass_takes_half_of_it_for_pauses(cli, work):
    thin("f3 f4")
    said = cli("decode", "--space=feature", "exp/tri1", "data/test", *DECODE[3:]).err
    assert "Adapted 2 of 2 speakers" in said and " 0.00% adapted" in said
