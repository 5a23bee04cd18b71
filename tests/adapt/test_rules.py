"""The rules of decoding and aligning that ordinary speech does not set off."""

import shutil
from dataclasses import replace
from pathlib import Path

import kaldifst
import numpy as np
import pytest
import soundfile
from praatio import textgrid
from support import ENROL, FOLDERS, ctm

import kaldi_mllr as km
from kaldi_mllr.adapt.model import OpenedModel
from kaldi_mllr.adapt.one_pass import PassAdapter
from kaldi_mllr.adapt.schedule import FoldOptions
from kaldi_mllr.adapt.stored.details import read_details
from kaldi_mllr.audio.recognise.decoder import Decoder, DecoderOptions
from kaldi_mllr.audio.recognise.word_boundaries import WordTimer
from kaldi_mllr.audio.results.transcript import Interval, Transcript
from kaldi_mllr.estimators.options import Options
from kaldi_mllr.gmm.viterbi import Viterbi
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.folders.reader import FolderReader
from kaldi_mllr.kaldi.text import read_keyed

GRAPH, FILE = "exp/tri1/graph", "recordings/f2/f2-10.flac"
DECODE = ("decode", "--num-threads=1", "exp/tri1", "recordings/f2", GRAPH, "out")
ALIGN = ("align", "exp/tri1", "recordings/f2", "lexicon.txt", "out")


def enrolment_speech():
    order = "data/test/adapt_order"
    with FolderReader(ExpDir("exp/tri1"), "data/test", ENROL[-1], None, order) as speakers:
        return speakers.speaker("f2").utterances


def test_a_speaker_in_whom_no_word_is_found_is_not_adapted_to(cli, work, monkeypatch):
    decode = Decoder.decode
    monkeypatch.setattr(
        Decoder, "decode", lambda *a, **k: [replace(h, words=[]) for h in decode(*a, **k)]
    )
    assert "the first pass found no words" in cli(*DECODE).err
    assert not read_details(Path("out"))["f2"]["adapted"]


def test_an_utterance_without_a_path_is_named_and_the_rest_decoded(cli, work, monkeypatch):
    decode = Decoder.decode

    def losing(*arguments, **keywords):
        first, *rest = decode(*arguments, **keywords)
        return [replace(first, words=[], alignment=first.alignment[:0]), *rest]

    monkeypatch.setattr(Decoder, "decode", losing)
    cli(*DECODE)
    assert "no path" in read_keyed("out/failed.txt")["f2-10"] and len(read_keyed("out/text")) == 3


def test_only_cross_validated_words_are_trusted_in_the_final_model(cli, work):
    def gmms(*options):
        cli(*DECODE, *options, "--keep-gmms")
        return Path("out/gmms.ark").read_bytes()

    assert gmms() == gmms("--cross-validated=true")
    assert gmms("--cv-folds=1") != gmms("--cv-folds=1", "--cross-validated=true")


def test_a_tiny_acoustic_scale_leaves_the_words_to_the_grammar(cli, work):
    cli(*DECODE, "--acoustic-scale=0.001", "--passes=1")
    assert len(" ".join(read_keyed("out/unadapted.txt").values()).split()) <= 4


def test_descending_uses_more_transforms_in_each_pass(work):
    options = Options.of({"method": "structured", "structure": "bias", "mllr_min_count": 1})
    passes = PassAdapter(OpenedModel(ExpDir("exp/tri1"), options), FoldOptions(descend=True))
    counts = [len(passes.adapt(enrolment_speech(), None, n).matrices) for n in (1, 2, 3)]
    assert counts[0] < counts[1] < counts[2]


def test_an_estimate_that_is_not_finite_becomes_the_unit_transform(work):
    adapter = OpenedModel(ExpDir("exp/tri1"), Options(space="feature")).adapter
    adapter._method = lambda _: km.Adaptation(feature_transform=np.full((39, 40), np.nan))
    found = adapter.adapt(enrolment_speech())
    assert found.is_identity and found.details["failed"]


@pytest.mark.parametrize("copies, expected", [(1, [7, 70]), (60, [7, 28, 280])])
def test_the_beam_widens_for_long_speech_and_for_a_second_try(copies, expected, work, monkeypatch):
    beams = []
    monkeypatch.setattr(Viterbi, "__call__", lambda *arguments: beams.append(arguments[-1]))
    samples, rate = soundfile.read(FILE)
    aligner = km.Aligner("exp/tri1", "lexicon.txt", passes=0, beam=7)
    with pytest.raises(km.KaldiMllrError, match="does not fit"):
        aligner.align(np.tile(samples, copies), "one seven five " * copies, rate)
    assert beams == expected


def test_two_frames_meet_halfway_between_their_centres(work):
    found = km.Aligner("exp/tri1", "lexicon.txt", passes=0).align(FILE, "one seven five")
    frames = (np.array([p.start for p in found.phones[1:]]) * 22050 - (551 - 220) / 2) / 220
    assert frames == pytest.approx(frames.round(), abs=1e-6)


def test_word_position_marks_alone_give_the_words_times(work):
    decode = Decoder(GRAPH, ExpDir("exp/tri1"), DecoderOptions())
    decode.phones = {"a_B": 2, "b_E": 3, "c_S": 4, "d_I": 5, "sil": 1}
    timer = WordTimer(decode, (1,))
    assert timer._by_position_marks([1, 4, 2, 5, 3, 1, 4], 3) == [-1, 0, 1, 1, 1, -1, 2]


def test_a_graph_with_another_models_self_loops_is_refused(cli, work):
    graph = kaldifst.StdVectorFst()
    graph.start = graph.add_state()
    for exit_id in np.flatnonzero(~km.read_model("final.mdl").transitions.is_loop)[1:9].tolist():
        graph.add_arc(0, kaldifst.StdArc(exit_id, 0, 0, 0))
    graph.write(f"{GRAPH}/HCLG.fst")
    cli(*DECODE, fails="made for another model")


def test_the_recordings_folder_is_no_output_folder(cli, work):
    cli(*ALIGN[:-1], "recordings/f2", fails="is one of the inputs")


def test_a_recording_that_fits_far_worse_than_the_rest_is_named(cli, work):
    shutil.copy(FILE, "recordings/f2/wrong.flac")
    Path("recordings/f2/wrong.txt").write_text("six six two")
    assert "wrong" in cli(*ALIGN).err.partition("WARNING")[2]


def test_overlapping_words_still_make_a_valid_tier(tmp_path):
    words = [Interval("a", 0, 1), Interval("b", 0.5, 2)]
    km.write_textgrid(tmp_path / "grid", Transcript(words, words, 2))
    tier = textgrid.openTextgrid(str(tmp_path / "grid"), False).getTier("words")
    assert [tuple(entry) for entry in tier.entries] == [(0, 1, "a"), (1, 2, "b")]


@pytest.mark.parametrize("likely, unlikely", [("W AH N", "W AH N N"), ("W AH N N", "W AH N")])
def test_of_two_like_pronunciations_the_likelier_wins(likely, unlikely, cli, work):
    others = [n for n in Path("lexicon.txt").read_text().splitlines() if not n.startswith("one")]
    Path("lexicon.txt").write_text(
        "\n".join([*others, f"one 1 {likely}", f"one 0.0001 {unlikely}"])
    )
    cli(*ALIGN)
    phones = "".join(phone for phone, _, _ in ctm("out/phones.ctm")["f2-10"])
    assert f"{likely.replace(' ', '')}S" in phones


def test_an_utterance_without_a_speaker_is_named(cli, work):
    Path("data/test/spk2utt").write_text("f2 f2-00 f2-01\n")
    said = cli("align", *FOLDERS, "data/lang", "out", fails="118 of 120").err
    assert "have no speaker" in said and "no speaker" in read_keyed("out/failed.txt")["f4-01"]
