"""Every front does the same thing, and does all of it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ENROL, FOLDERS, as_sat_model, ctm, rates, table, thin

import kaldi_mllr as km
from kaldi_mllr.adapt.fit.guards import SpeakerVerifier
from kaldi_mllr.adapt.stored.details import read_details
from kaldi_mllr.audio.recognise.decoder import Decoder
from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.text import read_keyed

GRAPH = "exp/tri1/graph"
DECODE = ("decode", "exp/tri1", "recordings", GRAPH)
ALIGN = ("align", "exp/tri1", "recordings", "lexicon.txt")
FILES = [f"recordings/f2/f2-{n}.flac" for n in range(10, 14)]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("front", ["command", "class"])
def test_no_utterance_is_decoded_with_a_model_that_it_taught(front, cli, work, monkeypatch):
    """The first utterance's scores do not follow its own labels, but the next one's do."""
    decode, found = Decoder.decode, []

    def spy(self, scores, utterances, *more):
        found.append([np.vstack([*scores.blocks(n, u.features)]) for n, u in enumerate(utterances)])
        hypotheses = decode(self, scores, utterances, *more)
        if len(found) == 3:
            hypotheses[0].alignment[:] = hypotheses[0].alignment[::-1].copy()
        return hypotheses

    monkeypatch.setattr(Decoder, "decode", spy)
    options = {"method": "structured", "structure": "bias", "passes": 1, "cv_folds": 4}
    for _ in range(2):
        if front == "class":
            km.Recogniser("exp/tri1", GRAPH, **options).decode_speaker(FILES)
        else:
            flags = [f"--{name}={value}" for name, value in options.items()]
            cli(
                "decode",
                *flags,
                "--baseline=false",
                "--num-threads=1",
                "exp/tri1",
                "recordings/f2",
                GRAPH,
                "out",
            )
    own, *others = (np.abs(a - b).max() for a, b in zip(found[1], found[3], strict=True))
    assert own < 0.01 and others[0] > 1


def test_a_sat_model_starts_from_its_alignment_model_in_every_front(cli, work, model):
    cli(*DECODE, "plain")
    cli(*ALIGN, "plain_times", "--passes=0")
    as_sat_model(model)
    cli(*DECODE, "sat")
    cli(*ALIGN, "sat_times", "--passes=0")
    assert read_keyed("sat/unadapted.txt") == read_keyed("plain/unadapted.txt")
    assert ctm("sat_times/phones.ctm") == ctm("plain_times/phones.ctm")
    found = km.Recogniser("exp/tri1", GRAPH).decode_speaker(FILES)
    assert [each.text for each in found] == list(read_keyed("plain/text").values())[:4]
    text = Path(FILES[0]).with_suffix(".txt").read_text()
    phones = (
        km.Aligner("exp/tri1", "lexicon.txt", passes=0).align_speaker(FILES, [text] * 4)[0].phones
    )
    assert [round(p.start, 3) for p in phones] == [
        p[1] for p in ctm("sat_times/phones.ctm")["f2-10"]
    ]
    cli("adapt", "exp/tri1", "recordings", GRAPH, "adapted")
    for name in ("trans.1", "xforms.ark", "num_jobs"):
        assert Path("adapted", name).read_bytes() == Path("sat", name).read_bytes()


def test_a_sat_model_is_enrolled_in_both_spaces_whatever_the_method(cli, work, model):
    as_sat_model(model)
    cli("adapt", "--method=structured", *ENROL, "out")
    shift = 1.5 * np.sqrt(model.gmms.variances.mean(axis=0))
    for matrix in table("out/trans.1", MATRICES).values():
        assert np.median(matrix[:, -1] / shift) > 0.5
    unadapted, adapted = rates(cli, "--ali-dir=exp/tri1_ali_test", "--amounts=10", *FOLDERS)
    assert adapted < unadapted / 2


def test_boundaries_lie_between_frames_unless_that_is_turned_off(cli, work):
    def off_the_grid(starts):
        frames = np.diff(starts[1:]) / (220 / 22050)
        return np.mean(np.abs(frames - frames.round()) > 0.11)

    for options, expected in (
        ({}, True),
        ({"boundaries": "frames"}, False),
        ({"passes": 0}, False),
    ):
        cli(*ALIGN, "out", *(f"--{name}={value}" for name, value in options.items()))
        found = km.Aligner("exp/tri1", "lexicon.txt", **options).align(FILES[0], "one seven five")
        for phones in (ctm("out/phones.ctm")["f2-10"], found.phones):
            share = off_the_grid([start for _, start, _ in phones])
            assert share > 0.3 if expected else share == 0


def test_evaluate_measures_what_decode_does(cli, est):
    thin("f2 f4", 8)
    est(command="train-prior", name="train", out="exp/tri1/mllr.prior")
    Path("data/test/test_utts").unlink()
    cli("decode", *FOLDERS, GRAPH, "out")
    rows = json.loads(cli("evaluate", "--write-result=-", *FOLDERS).out)["rows"]
    for row, name in zip(rows, ("unadapted.txt", "text"), strict=True):
        said = {k: words for own in row["speakers"].values() for k, words in own["said"].items()}
        assert said == read_keyed(f"out/{name}")
    assert "trained rows" in rows[1]["speakers"]["f2"]["details"]["strengths"]


@pytest.mark.parametrize("first", range(3))
def test_no_command_replaces_a_part_of_anothers_result(first, cli, work):
    commands = [DECODE, ALIGN, ("adapt", *ENROL)]
    cli(*commands.pop(first), "out")
    before = contents("out")
    for command in commands:
        cli(*command, "out", fails="another step's work")
    assert contents("out") == before


def test_a_rerun_leaves_nothing_of_the_other_space(cli, work):
    thin("f2")
    cli("adapt", *ENROL, "out")
    cli("adapt", "--space=feature", *ENROL, "out")
    assert {path.name for path in Path("out").glob("[!.]*")} == {
        "trans.1",
        "num_jobs",
        "details.jsonl",
    }
    for _ in range(2):
        cli("adapt", "--write-gmms=ark:out/gmms.ark", *ENROL, "out")
    assert {path.stem for path in Path("out").glob("[!.]*")} == {
        "xforms",
        "gmms",
        "regtree",
        "details",
    }


def test_a_speaker_who_fits_is_not_checked_again(cli, work, monkeypatch):
    calls, verify = [], SpeakerVerifier.__call__
    monkeypatch.setattr(SpeakerVerifier, "__call__", lambda *a: calls.append(1) or verify(*a))
    cli("decode", "--num-threads=1", "exp/tri1", "recordings/f2", GRAPH, "out")
    assert len(calls) == 1 < read_details(Path("out"))["f2"]["passes"]


def test_a_lang_folder_or_a_graph_names_the_phones_of_a_model_without_names(cli, work):
    cli(*ALIGN[:3], "data/lang", "named")
    Path("exp/tri1/phones.txt").unlink()
    shutil.rmtree(GRAPH)
    cli(*ALIGN[:3], "data/lang", "out")
    assert ctm("out/phones.ctm") == ctm("named/phones.ctm")


def test_only_the_last_search_and_a_baseline_are_full(cli, work, monkeypatch):
    decode, drafts = Decoder.decode, []

    def spy(self, scores, utterances, workers=1, beam_scale=1, is_draft=False):
        drafts.append(is_draft)
        return decode(self, scores, utterances, workers, beam_scale, is_draft)

    monkeypatch.setattr(Decoder, "decode", spy)
    words = ("decode", "--num-threads=1", "exp/tri1", "recordings/f2", GRAPH, "out")
    assert (
        "% unadapted" in cli(*words).err and drafts[:2] == [True, True] and drafts.count(False) == 2
    )
    text = Path("out/text").read_text()
    drafts.clear()
    for transcript in Path("recordings/f2").glob("*.txt"):
        transcript.unlink()
    cli(*words)
    assert drafts.index(False) == len(drafts) - 1 and Path("out/text").read_text() == text
    assert not Path("out/unadapted.txt").exists()
    cli(*words, "--baseline")
    assert Path("out/unadapted.txt").exists()


def test_the_printed_rate_is_compute_wers(cli, work, kaldi):
    thin("f2", 10)
    text = Path("data/test/text")
    text.write_text(text.read_text().replace(" SEVEN ", " SEVEN-", 3))
    said = cli("decode", "exp/tri1", "data/test", GRAPH, "out").err
    kaldi("compute-wer --text --mode=present ark:data/test/text ark:out/text >wer")
    assert f" {Path('wer').read_text().split()[1]}% adapted" in said
