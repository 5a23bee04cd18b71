"""Transcripts that do not quite match, and what the outputs say about each word."""

import csv
import json
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from scipy.signal import lfilter, resample_poly, sawtooth
from support import ctm, table

import kaldi_mllr as km
from kaldi_mllr.adapt.fit.verifier import Calibration, Verdict
from kaldi_mllr.adapt.stored.details import read_details
from kaldi_mllr.audio.align import imperfect
from kaldi_mllr.audio.align.aligned import Aligned
from kaldi_mllr.audio.align.gaps import GARBAGE, inserted_speech
from kaldi_mllr.audio.recording import read_audio
from kaldi_mllr.audio.sound import resampled
from kaldi_mllr.estimators.utterance import Utterance
from kaldi_mllr.gmm.likelihood import aligned_scores
from kaldi_mllr.gmm.posteriors import Posteriors
from kaldi_mllr.kaldi.checks import follows_topology
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.front_end import read_mfcc_config
from kaldi_mllr.kaldi.posteriors import POSTERIORS
from kaldi_mllr.kaldi.text import read_keyed
from kaldi_mllr.kaldi.wav_scp import Clip

ALIGN = ("align", "exp/tri1", "in", "lexicon.txt", "out")


@pytest.fixture
def joined(work):
    """One speaker's recordings as one, with each one's words and start."""
    files = sorted(Path("recordings/f2").glob("*.flac"))
    parts = [soundfile.read(path)[0] for path in files]
    Path("in").mkdir()
    soundfile.write("in/a.wav", np.concatenate(parts), 22050)
    return [p.with_suffix(".txt").read_text().split() for p in files], np.cumsum(
        [0, *map(len, parts)]
    ) / 22050


def rows(folder="out"):
    with open(f"{folder}/words.csv", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("has_beam", [False, True])
def test_a_missing_opening_and_words_never_said(has_beam, joined, cli, model, monkeypatch):
    said, starts = joined
    if has_beam:
        monkeypatch.setattr(imperfect, "_SMALL_SEARCH", 0)
        monkeypatch.setattr(imperfect, "_GAPS_BEAM", 1.0)
    Path("in/a.txt").write_text(" ".join(word for own in said for word in own))
    assert "WARNING" not in cli(*ALIGN[:-1], "whole").err
    Path("in/a.txt").write_text(" ".join([*said[1], *said[2], *["Three,"] * 4, *said[3]]))
    assert "4 words not spoken" in cli(*ALIGN).err
    opening, *found = rows()
    assert opening["word"] == "<untranscribed>" and float(opening["end"]) == pytest.approx(
        starts[1], abs=0.4
    )
    assert [row["written"] for row in found if not row["start"]] == ["Three,"] * 4
    times = [float(row["start"]) for row in found if row["start"]]
    assert times == pytest.approx(
        [start for _, start, _ in ctm("whole/words.ctm")["a"][3:]], abs=0.05
    )
    doubts = textgrid.openTextgrid("out/textgrids/a.TextGrid", False).getTier("doubtful").entries
    (marked,) = (each for each in doubts if "not said: Three," in each.label)
    assert doubts[0].label == "<untranscribed>" and marked.start == times[len(said[1] + said[2])]
    assert follows_topology(table("out/ali.1.gz", POSTERIORS["ali"])["a"].ids, model.transitions)
    cli(*ALIGN[:-1], "plain", "--passes=0", "--beam=1000")
    assert all(row["start"] for row in rows("plain"))


def test_the_stretches_that_fit_are_a_data_folder(joined, cli):
    said, starts = joined
    Path("in/a.txt").write_text(" ".join([*said[0], *said[2], *said[3]]))
    cli(*ALIGN)
    spans = [
        [*map(float, rest.split()[1:])] for rest in read_keyed("out/fitting/segments").values()
    ]
    assert all(end < starts[1] + 0.3 or start > starts[2] - 0.3 for start, end in spans)
    assert " ".join(said[3]) in Path("out/fitting/text").read_text()
    cli("report", "out", "page")
    assert (
        '["<untranscribed>", "untranscribed"]'.replace("<", "\\u003c") in Path("page").read_text()
    )


def test_kaldi_takes_that_folder_whatever_the_names_and_after_a_rerun(recipe, cli):
    def take(name, number):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(f"in/{name}.wav", *soundfile.read(f"recordings/f2/f2-{number}.flac"))
        shutil.copy(f"recordings/f2/f2-{number}.txt", f"in/{name}.txt")

    for name, number in (("Ann/take", 11), ("Ann/Ann-take", 12), ("Ann-Marie/x", 13)):
        take(name, number)
        cli(*ALIGN)
        recipe("steps/make_mfcc.sh --nj 1 out/fitting && steps/compute_cmvn_stats.sh out/fitting")
        recipe("utils/validate_data_dir.sh out/fitting")
    assert len(read_keyed("out/fitting/feats.scp")) == 3
    assert "|" not in Path("out/fitting/wav.scp").read_text()


def test_a_channel_of_a_segment_becomes_a_recording(joined, cli):
    said, starts = joined
    samples = soundfile.read("in/a.wav")[0]
    soundfile.write("two.flac", np.column_stack([samples[::-1], samples]), 22050)
    tables = {
        "wav.scp": "r two.flac",
        "segments": f"u r 0 {starts[1]} 1",
        "text": f"u {' '.join(said[0])}",
    }
    for name, line in tables.items():
        Path("in", name).write_text(f"{line}\n")
    cli(*ALIGN)
    ((name, start, end),) = map(str.split, read_keyed("out/fitting/segments").values())
    assert (name, start, float(end)) == ("r-1", "0.000", pytest.approx(starts[1], abs=1e-5))
    assert "--channel=1 two.flac |" in read_keyed("out/fitting/wav.scp")["r-1"]


def test_kaldi_gets_our_samples_and_no_name_becomes_a_command(recipe, cli):
    samples, rate = soundfile.read("recordings/f2/f2-10.flac")
    Path("in").mkdir()
    odd, fast = "in/a\n; touch ran; $(touch ran) |.wav", "in/fast.flac"
    soundfile.write(odd, np.column_stack([samples, 0.5 * samples, 0 * samples]), rate, "FLOAT")
    soundfile.write(fast, resample_poly(samples, 2, 1), 2 * rate)
    soundfile.write("in/padded.wav", samples, rate)
    raw = Path("in/padded.wav").read_bytes()
    Path("in/padded.wav").write_bytes(raw[:36] + b"note\1\0\0\0x\0" + raw[36:])
    for name in (odd, fast, "in/padded.wav"):
        shutil.copy("recordings/f2/f2-10.txt", Path(name).with_suffix(".txt"))
    cli(*ALIGN)
    recipe("cd out/fitting; extract-segments scp:wav.scp segments ark,scp:../../w.ark,../../w.scp")
    places = [place[6:] for place in read_keyed("w.scp").values()]
    for name, place in zip((odd, fast, "in/padded.wav"), places, strict=True):
        ours, given, _ = read_audio(Clip("", name, is_path=True))
        theirs = read_audio(Clip("", place)).samples
        assert theirs == pytest.approx(resampled(ours, given, rate), abs=0.51)
    assert not list(Path().rglob("ran"))
    assert read_mfcc_config("out/fitting/mfcc.conf") == read_mfcc_config("conf/mfcc.conf")


def write_two_segments(middle, end, text):
    tables = {
        "wav.scp": "r in/a.wav",
        "segments": f"u r 0 {middle}\nv r {middle} {end}",
        "text": text,
    }
    for name, lines in tables.items():
        Path("in", name).write_text(f"{lines}\n")


def test_a_segment_that_does_not_fit_is_marked(joined, cli):
    said, starts = joined
    write_two_segments(
        starts[1], starts[4], f"u eight two three two\nv {' '.join(map(' '.join, said[1:]))}"
    )
    cli(*ALIGN)
    assert list(read_keyed("out/failed.txt")) == ["u"] and rows()[0]["word"] == "<untranscribed>"
    doubts = textgrid.openTextgrid("out/textgrids/r.TextGrid", False).getTier("doubtful").entries
    assert tuple(doubts[0]) == (0, round(starts[1], 3), "<untranscribed>")


def test_stored_features_are_cut_too(cli, work):
    cli("align", "exp/tri1", "data/test", "data/lang", "out")
    cli("align", "--passes=0", "exp/tri1", "out/fitting", "data/lang", "again")
    assert len(read_keyed("again/text")) > 100


def test_another_recordings_transcript_is_a_named_skip(joined, cli):
    soundfile.write("in/b.wav", soundfile.read("recordings/f2/f2-10.flac")[0], 22050)
    Path("in/b.txt").write_text("eight two three two")
    Path("in/a.txt").write_text(" ".join(word for own in joined[0] for word in own))
    cli(*ALIGN)
    assert (
        list(read_keyed("out/text")) == ["a"]
        and "does not fit" in read_keyed("out/failed.txt")["b"]
    )


def test_a_word_is_never_a_formula(joined, cli):
    first, *rest = (word for own in joined[0] for word in own)
    Path("in/a.txt").write_text(" ".join([f"-{first}", "=A1", "@x", *rest]))
    cli(*ALIGN)
    assert [row["written"] for row in rows()[:3]] == [f"'-{first}", "'=A1", "'@x"]
    cli("report", "out", "page")
    assert all(f'["{word}", "' in Path("page").read_text() for word in ("=A1", "@x"))


def test_a_textgrid_marks_an_ending_that_was_never_said(joined, cli):
    Path("in/a.txt").write_text(" ".join(word for own in joined[0] for word in own) + " seven" * 9)
    cli(*ALIGN)
    doubts = textgrid.openTextgrid("out/textgrids/a.TextGrid", False).getTier("doubtful").entries
    assert doubts[-1].label == f"three (not said:{' seven' * 9})"


def test_decoding_is_less_sure_of_its_mistakes(cli, work):
    cli("decode", "--passes=1", "--space=feature", "exp/tri1", "data/test", "exp/tri1/graph", "out")
    truth, found = read_keyed("data/test/text"), read_keyed("out/text")
    sides = [
        [
            float(r["confidence"])
            for r in rows()
            if (truth[r["recording"]] == found[r["recording"]]) == right
        ]
        for right in (True, False)
    ]
    assert np.mean(sides[0]) > np.mean(sides[1]) + 0.05 and max(sides[0]) <= 1
    words = km.Recogniser("exp/tri1", "exp/tri1/graph").decode("recordings/f2/f2-10.flac")
    assert [(r.word, r.start, r.end) for r in words.rows] == words.words


def test_given_alignments_teach_only_where_they_fit(work, caplog):
    features = [x for _, x in km.read_features("ark:train.ark")]
    labels = [post.ids for _, post in km.read_posteriors("ark:train.post")]
    right = list(zip(features[:12], labels, strict=False))
    mixed = [
        (x, np.resize(labels[n + 50], len(x)) if n % 3 == 0 else ids)
        for n, (x, ids) in enumerate(right)
    ]
    whole, part = (
        km.Adapter.from_directory("exp/tri1").adapt(pairs).details for pairs in (right, mixed)
    )
    assert part["adapted"] and part["frames"] < 0.8 * whole["frames"]
    assert "not adapted on, since these frames do not fit" in caplog.text
    exact = km.Adapter.from_directory("exp/tri1", exact_transcripts=True).adapt(mixed)
    assert exact.details["frames"] == whole["frames"]


def test_words_that_fit_by_chance_get_no_time(shared, cli, tmp_path, monkeypatch):
    """This opening lacks two sentences, and has one that was never said in their place."""
    timit = shared / "speech/timit"
    runpy.run_path(timit / "imperfect.py")["make"](timit, tmp_path)
    monkeypatch.chdir(shared / "speech/libri")
    cli("align", "exp/tri3", tmp_path / "all/fblv0", timit / "lexicon.txt", tmp_path / "out")
    truth = json.loads((tmp_path / "all.json").read_text())["fblv0"]
    found = [row for row in rows(tmp_path / "out") if row["written"]]
    pairs = [
        (bool(row["start"]), at is not None) for row, (_, at) in zip(found, truth, strict=True)
    ]
    assert pairs.count((True, False)) <= 2 and pairs.count((False, True)) <= 1
    alignment = table(tmp_path / "out/ali.1.gz", POSTERIORS["ali"])["fblv0"].ids
    assert follows_topology(alignment, km.read_model("exp/tri3/final.mdl").transitions)


def test_sentences_of_another_book_are_never_aligned(shared, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "speech/libri")
    text = list(read_keyed("data/dev/text").values())
    speakers = sorted(Path("../timit").glob("dr*"))
    for n in (0, 2, 4):
        parts = [soundfile.read(wav)[0] for wav in sorted(speakers[n].glob("*.wav"))[:3]]
        (folder := tmp_path / f"in/{n}").mkdir(parents=True)
        soundfile.write(folder / f"{n}.wav", np.concatenate(parts), 16000)
        (folder / f"{n}.txt").write_text(" ".join(text[40 * n : 40 * n + 2]))
    lexicon = "data/local/dict/lexicon.txt"
    cli("align", "exp/tri3", tmp_path / "in", lexicon, tmp_path / "out", fails="none of the 3")


@pytest.fixture
def sentences(shared, tmp_path, monkeypatch):
    """One TIMIT speaker as one recording: each sentence's words, with their verified starts."""
    monkeypatch.chdir(tmp_path)
    audio, found = [], []
    for wav in sorted((shared / "speech/timit/dr1-fvmh0").glob("*.wav")):
        before, lines = sum(map(len, audio)), wav.with_suffix(".wrd").read_text().splitlines()
        found.append([(word, (before + int(at)) / 16000) for at, _, word in map(str.split, lines)])
        audio.append(soundfile.read(wav)[0])
    soundfile.write("a.wav", np.concatenate(audio), 16000)
    return found


def share_placed(shared, words):
    """Of the words with a time; and how many of the others get one."""
    speech = shared / "speech"
    aligner = km.Aligner(speech / "libri/exp/tri3", speech / "timit/lexicon.txt")
    found = [
        row for row in aligner.align("a.wav", " ".join(w for w, _ in words)).rows if row.written
    ]
    pairs = [(row.start, at) for row, (_, at) in zip(found, words, strict=True)]
    placed = [got is not None and abs(got - at) <= 0.1 for got, at in pairs if at is not None]
    return np.mean(placed), sum(got is not None for got, at in pairs if at is None)


@pytest.mark.parametrize(("place", "count", "cells"), [(0, 1500, 400_000), (2, 200, 10_000_000)])
def test_pages_never_read_are_passed_over(place, count, cells, sentences, shared, monkeypatch):
    """With few ``cells`` it is like a recording of minutes, which cannot be searched in full."""
    monkeypatch.setattr(imperfect, "_LARGE_SEARCH", cells)
    lexicon = (shared / "speech/timit/lexicon.txt").read_text().lower().splitlines()
    known = [word for word, *_ in map(str.split, lexicon) if word.isalpha()]
    sentences.insert(place, [(w, None) for w in np.random.default_rng(0).choice(known, count)])
    placed, timed = share_placed(shared, [pair for own in sentences for pair in own])
    assert placed >= 0.94 and timed <= 4


@pytest.fixture
def beams(monkeypatch):
    """Any recording counts as long. Gives the beam of each search with gaps."""
    found, search = [], imperfect._GapSearch.__call__

    def noted(self, gmms, features, beam, corridor):
        found.append(beam)
        return search(self, gmms, features, beam, corridor)

    monkeypatch.setattr(imperfect, "LONG_FRAMES", 0)
    monkeypatch.setattr(imperfect._GapSearch, "__call__", noted)
    return found


def test_a_long_recording_that_fits_needs_no_beam_with_gaps(sentences, beams, shared):
    """Even with a long pause."""
    audio, rate = soundfile.read("a.wav")
    hiss = np.random.default_rng(0).normal(0, 1e-5, 3 * rate)
    soundfile.write("a.wav", np.append(audio, hiss), rate)
    assert share_placed(shared, [pair for own in sentences for pair in own])[0] >= 0.94
    assert beams in ([], [np.inf])


def test_a_forced_path_that_loses_its_place_is_not_believed(sentences, beams, shared):
    sentences.insert(3, [(word, None) for own in sentences[-3:] for word, _ in own])
    placed, timed = share_placed(shared, [pair for own in sentences for pair in own])
    assert placed >= 0.94 and timed <= 2 and beams


def test_a_long_recording_in_loud_noise_keeps_its_words(sentences, beams, shared):
    audio, rate = soundfile.read("a.wav")
    noise = np.random.default_rng(0).normal(0, 0.4 * audio.std(), len(audio))
    soundfile.write("a.wav", audio + noise, rate)
    words = [(word, None) for own in sentences for word, _ in own]
    assert share_placed(shared, [sentences[0][0], *words[1:]])[1] == len(words) - 1


def test_a_note_can_stand_for_sentences(sentences, shared):
    words = [*sentences[0], ("[inaudible]", None), *sentences[-1]]
    assert share_placed(shared, words)[0] == 1


def test_unknown_words_that_were_squeezed_in_are_doubtful(joined, cli):
    first, *rest = joined[0]
    Path("in/a.txt").write_text(" ".join([*first[:2], "zzyx qwop", first[2], *map(" ".join, rest)]))
    cli(*ALIGN)
    assert [float(row["confidence"]) < 0.5 for row in rows()[2:4]] == [True, True]
    assert "zzyx" not in Path("out/fitting/text").read_text()


@pytest.mark.parametrize(("count", "verdict"), [(2, Verdict.FITS), (40, Verdict.MISMATCH)])
def test_the_best_of_many_runs_may_fit_by_chance(count, verdict):
    positions = np.concatenate([[word] * 100 + [GARBAGE] * 500 for word in range(count)])
    ratios = np.select([positions == 0, positions > 0], [1.2, 0.4], 0)
    utterance = Utterance(None, Posteriors.from_alignment(np.arange(len(positions))))
    parts = (positions, ratios, positions == GARBAGE, Calibration.assumed(1.0))
    assert Aligned(utterance, None, np.zeros(3 * count, bool), *parts).verdict is verdict


def fits(folder="out"):
    with open(f"{folder}/fit.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_exact_transcripts_get_every_time_and_their_doubts_are_reported(joined, cli):
    said, starts = joined
    write_two_segments(
        starts[3],
        starts[4],
        f"u {' '.join([*said[0], 'seven zero', *said[1], *said[2]])}\nv six six seven four",
    )
    assert "--exact-transcripts" in cli(*ALIGN).err and list(read_keyed("out/failed.txt")) == ["v"]
    assert not rows()[3]["start"] and fits()[0]["verdict"] == "mismatch"
    warned = cli(*ALIGN, "--exact-transcripts").err
    assert (
        f"listen to these, which fit their transcripts poorly: v (r at {starts[3]:.1f} s)" in warned
    )
    assert all(row["start"] and row["written"] for row in rows()) and len(rows()) == 19
    assert read_details(Path("out"))["r"]["adapted"] and list(read_keyed("out/fit.txt")) == [
        "v",
        "u",
    ]
    worst = fits()[0]
    assert [worst[name] for name in ("recording", "speaker", "utterance")] == ["r", "r", "v"]
    assert [float(worst["start"]), float(worst["end"])] == pytest.approx(starts[3:], abs=1e-3)
    sure = [float(row["confidence"]) for row in rows()]
    assert max(sure[3], np.median(sure[-4:])) < 0.5 < 0.75 < np.median(sure[:-4])
    assert "six six" not in Path("out/fitting/text").read_text()


def test_enrol_and_align_give_one_verdict(cli, work):
    Path("recordings/f2/f2-11.txt").write_text("six six two four")
    folders = ("exp/tri1", "recordings", "lexicon.txt")
    for command in ("align", "enrol"):
        assert re.findall('skipping "(.*?)"', cli(command, *folders, command).err) == ["f2-11"]
        assert "skipping" not in cli(command, "--exact-transcripts", *folders, command).err


@pytest.mark.parametrize(("gain", "has_gap"), [(100, False), (300, True)])
def test_a_gap_must_gain_what_it_costs(gain, has_gap, work, model):
    aligner = imperfect.GapAligner(ExpDir("exp/tri1"), "lexicon.txt", 1000.0, judges=True)
    features = km.FeaturePipeline("exp/tri1").features("recordings/f2/f2-10.flac")
    words = aligner.vocabulary.read("one seven five")
    search = aligner._search(aligner.graph(words, len(features)), words, 1.0, 200.0, 1e4)
    word_bounds = np.tile([0, 3], (len(features), 1))

    def path(given):
        return search(model.gmms, np.column_stack([features, given]), np.inf, word_bounds)

    given = np.full(len(features), -1e4)
    ids, positions = path(given)
    pause = np.arange(len(ids)) > np.flatnonzero(positions >= 0)[-1]
    usual = aligned_scores(model.gmms, features, model.transitions.pdf_of[ids])
    given[pause] = usual[pause] + gain / pause.sum()
    assert (path(given)[1] == GARBAGE).any() == has_gap


@pytest.mark.parametrize(
    ("sound", "next_word", "is_speech"),
    [("steady", 1, False), ("changing", 1, True), ("brief", 1, True), ("steady", 2, True)],
)
def test_a_steady_sound_is_no_speech_unless_it_hides_a_word(sound, next_word, is_speech):
    features = np.random.default_rng(0).normal(size=(600, 13))
    positions = np.repeat([0, GARBAGE, next_word], [100, 400, 100])
    is_sound = np.arange(600) < (130 if sound == "brief" else 600)
    quiet = slice({"steady": 100, "changing": 500, "brief": 130}[sound], 500)
    features[quiet] = 1 + 0.2 * features[quiet]
    found = inserted_speech(positions, next_word + 1, is_sound, features)
    assert (found == (is_speech & is_sound & (positions == GARBAGE))).all()


def test_a_buzz_is_not_untranscribed_speech(joined, cli):
    audio, rate = soundfile.read("in/a.wav")
    buzz = lfilter([1], [1, -0.9], sawtooth(2 * np.pi * 120 * np.arange(rate) / rate))
    soundfile.write("in/a.wav", np.append(buzz * audio.std() / buzz.std(), audio), rate)
    said = [word for words in joined[0] for word in words]
    Path("in/a.txt").write_text(" ".join(said))
    cli(*ALIGN)
    assert [row["written"] for row in rows() if row["start"]] == said


def test_no_method_talks_itself_into_wrong_transcripts(cli, work):
    for path in Path("recordings/f2").glob("*.txt"):
        path.write_text("two two six two")
    cli("align", "--method=full", "--mllr-min-count=100", "exp/tri1", "recordings", *ALIGN[3:])
    assert {(row["speaker"], row["verdict"] == "fits") for row in fits()} == {
        ("f2", False),
        ("f4", True),
    }


def test_without_adapting_a_far_voice_is_not_doubted(cli, work):
    assert "WARNING" not in cli("align", "--passes=0", "exp/tri1", "recordings", *ALIGN[3:]).err


def test_a_speaker_is_not_refused_for_the_shortest_utterances(cli, work, monkeypatch):
    monkeypatch.setattr("kaldi_mllr.adapt.sample.of", lambda every: every.select([1 % len(every)]))
    monkeypatch.setattr("kaldi_mllr.adapt.sample._ENOUGH_FRAMES", 100)
    Path("recordings/f2/f2-11.txt").write_text("six six two four")
    said = cli("align", "exp/tri1", "recordings/f2", *ALIGN[3:]).err
    assert "Adapted 1 of 1" in said and list(read_keyed("out/failed.txt")) == ["f2-11"]
