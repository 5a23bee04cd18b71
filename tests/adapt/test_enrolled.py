"""Enrolment: one utterance at a time, in every front, and what a store survives."""

import json
import multiprocessing
import os
import resource
import shutil
import signal
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import ROOT, as_sat_model, draw, near_unit, speech_of, thin, toy_context

import kaldi_mllr as km
from kaldi_mllr.adapt.enrolled import accumulate_result
from kaldi_mllr.adapt.enrolment import adapted_to, add_to_enrolment
from kaldi_mllr.adapt.model import OpenedModel
from kaldi_mllr.adapt.stored.details import read_details
from kaldi_mllr.adapt.stored.enrolment_dir import EnrolmentDir
from kaldi_mllr.audio.api.recordings import ListedCorpus, reader_of
from kaldi_mllr.base.affine import apply_affine, invert
from kaldi_mllr.cli.main import main
from kaldi_mllr.estimators import accumulators as accumulators_module
from kaldi_mllr.estimators.accumulators import Accumulators, EnrolmentStats
from kaldi_mllr.estimators.fmllr import accumulate
from kaldi_mllr.estimators.options import Options
from kaldi_mllr.estimators.predictive import expected_equations
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.model import GMMS
from kaldi_mllr.kaldi.tables import read_table
from kaldi_mllr.kaldi.text import read_keyed

GRAPH = "exp/tri1/graph"
ENROL = ("enrol", "exp/tri1", "early", "data/lang", "store")
MORE = ("enrol", "exp/tri1", "late", "data/lang", "store", "--keep-learning")
FILES = [f"recordings/f4/f4-{n}.flac" for n in range(10, 14)]


@pytest.fixture
def split(work):
    """The hardest speaker's first ten utterances, and the others."""
    for folder, wanted in (("early", "f4-0"), ("late", ("f4-1", "f4-2"))):
        Path(folder).mkdir()
        for name in ("feats.scp", "text", "utt2spk"):
            lines = Path("data/test", name).read_text().splitlines(True)
            Path(folder, name).write_text(
                "".join(line for line in lines if line.startswith(wanted))
            )
        Path(folder, "spk2utt").write_text(" ".join(["f4", *read_keyed(f"{folder}/text")]) + "\n")
        shutil.copy("data/test/cmvn.scp", folder)


def wrong(name):
    return sum(read_keyed(name)[key] != words for key, words in read_keyed("late/text").items())


def text_of(file):
    return Path(file).with_suffix(".txt").read_text().strip().upper()


def stored(speaker="f4", folder="store"):
    return EnrolmentDir(folder, km.read_model("exp/tri1/final.mdl").gmms).read(speaker)[0]


def test_sums_from_under_one_transform_serve_under_another():
    context, (old, new) = toy_context(maximum=1), (near_unit(1), near_unit(2))
    features, alignment = draw(context.gmms, 500)
    under = [
        speech_of(context, (apply_affine(m, features).astype("f4"), alignment)).stats
        for m in (old, new)
    ]
    accumulated = Accumulators(
        *[np.zeros(0)] * 3, 0, Accumulators.sums_of(under[0], context.gmms, old)
    )
    assert accumulated.transformed(old).stats(context.gmms).moments == pytest.approx(
        under[0].moments, abs=0.02
    )
    assert accumulated.transformed(new).stats(context.gmms).first == pytest.approx(
        under[1].first, abs=0.02
    )


@pytest.mark.parametrize("is_sat", [False, True])
def test_an_enrolled_speaker_is_understood_from_the_first_pass(is_sat, split, cli, model):
    if is_sat:
        as_sat_model(model)
    cli(*ENROL)
    cli("decode", "--enrolled=store", "exp/tri1", "late", GRAPH, "out")
    cli("decode", "--passes=1", "exp/tri1", "late", GRAPH, "plain")
    assert (
        wrong("out/unadapted.txt") <= 1
        and wrong("out/text") <= 1
        and wrong("plain/unadapted.txt") > 10
    )
    cli("align", "--passes=0", "--enrolled=store", "exp/tri1", "late", "data/lang", "times")
    assert len(read_keyed("times/text")) == 20 and stored().decoded is None


def test_a_folder_is_made_grows_and_names_strangers(split, cli):
    learn = ("decode", "--enrolled=store", "--keep-learning", "exp/tri1")
    assert '"f4" is not enrolled' in cli(*learn, "early", GRAPH, "out").err
    before = stored().decoded.frames
    assert "not enrolled" not in cli(*learn, "late", GRAPH, "out").err
    assert wrong("out/unadapted.txt") <= 2 and stored().decoded.frames > 2 * before
    cli("align", *learn[1:], "early", "data/lang", "times")
    assert stored().transcribed.frames == pytest.approx(before, rel=0.3)


def test_a_store_refuses_what_is_not_its_own(split, cli, model):
    Path("early/spk2utt").write_text(
        Path("early/spk2utt").read_text().replace("f4 ", "../../up ", 1)
    )
    Path("early/cmvn.scp").unlink()
    cli(*ENROL)
    assert [path.parent for path in Path().rglob("*up-*")] == [Path("store/speakers")]
    decode = ("exp/tri1", "early", GRAPH, "out")
    cli("decode", "--keep-learning", *decode, fails="--enrolled=DIR")
    cli("decode", "--enrolled=nowhere", *decode, fails="not a finished enrolment")
    cli(*ENROL[:-1], "data", fails="Give a new folder")
    (file := next(Path("store/speakers").iterdir())).write_bytes(file.read_bytes()[:-9])
    cli("decode", "--enrolled=store", *decode, fails=file.name)
    km.write_model(
        "exp/tri1/final.mdl", replace(model, gmms=replace(model.gmms, means=-model.gmms.means))
    )
    cli("decode", "--enrolled=store", *decode, fails="another model")


def test_two_runs_at_once_lose_nothing_and_count_nothing_twice(split, cli):
    cli(*ENROL)
    cli(*MORE[:-2], "alone")
    total = stored().transcribed.frames + stored(folder="alone").transcribed.frames
    fork = multiprocessing.get_context("fork")
    runs = [fork.Process(target=main, args=([*MORE],)) for _ in range(2)]
    for step in ("start", "join"):
        for run in runs:
            getattr(run, step)()
    assert stored().transcribed.frames == pytest.approx(total, rel=0.1)


def test_only_new_speech_is_learnt(split, cli):
    cli(*ENROL)
    (file,) = Path("store/speakers").iterdir()
    before = file.read_bytes()
    assert "has 10 utterances already" in cli(*ENROL, "--keep-learning").err
    thin("f4", 12)
    learn = ("decode", "--enrolled=store", "--keep-learning", "exp/tri1")
    cli(*learn, "early", GRAPH, "out")
    assert file.read_bytes() == before
    cli(*learn, "data/test", GRAPH, "out")
    assert 0 < stored().decoded.frames < 0.4 * stored().transcribed.frames


def killed_before_renaming():
    os.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)


def short_of_space():
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))


@pytest.mark.parametrize(
    ("fault", "status"), [(killed_before_renaming, -signal.SIGKILL), (short_of_space, 1)]
)
def test_a_write_that_fails_leaves_the_store_as_it_was(fault, status, split, cli):
    cli(*ENROL)
    (file,) = Path("store/speakers").iterdir()
    before, once = file.read_bytes(), stored().transcribed.frames
    run = multiprocessing.get_context("fork").Process(
        target=lambda: (fault(), os._exit(main([*MORE])))
    )
    run.start()
    run.join()
    assert run.exitcode == status and file.read_bytes() == before
    cli(*MORE)
    assert stored().transcribed.frames == pytest.approx(3 * once, rel=0.2)
    assert list(file.parent.iterdir()) == [file]


def test_a_store_stops_growing(split, cli, monkeypatch):
    cli(*ENROL)
    monkeypatch.setattr(accumulators_module, "_MAX_BYTES", 320 * 100)
    total = first = stored()
    for _ in range(60):
        total += EnrolmentStats(decoded=first.transcribed)
    assert total.decoded.frames == pytest.approx(accumulators_module.DECODED_FRAMES)
    assert len(total.decoded.sums.index) + len(total.transcribed.sums.index) <= 100


def test_the_object_enrols_takes_a_correction_saves_and_loads(work):
    speaker = km.EnrolledSpeaker("exp/tri1", GRAPH, "lexicon.txt")
    with pytest.raises(km.KaldiMllrError, match="no recording to correct"):
        speaker.correct("one")
    for file in FILES[:3]:
        speaker.decode(file)
        assert speaker.correct(text_of(file)).text.upper() == text_of(file)
    speaker.save("store", "f4")
    assert stored().decoded is None
    other = km.EnrolledSpeaker("exp/tri1", GRAPH)
    other.load("store", "f4")
    assert other.decode(FILES[3]).text == text_of(FILES[3])
    other.save("store", "f4")
    assert stored().decoded and stored().transcribed


def test_noise_wrong_words_and_another_microphone_do_not_ruin_an_enrolment(work):
    speaker, rng = km.EnrolledSpeaker("exp/tri1", GRAPH, "lexicon.txt"), np.random.default_rng(0)
    speaker.enrol(FILES, map(text_of, FILES))
    good = speaker._state.stats.transcribed
    for _ in range(3):
        speaker.decode(rng.normal(0, 0.1, 44100), 22050)
    # An hour in which every sound was taken for another.
    wrong_sums = replace(good.sums, moments=good.sums.moments * np.r_[[-1] * 39, [1] * 40])
    speaker._state.add(EnrolmentStats(decoded=replace(good, sums=wrong_sums).scaled(500)))
    assert [speaker.decode(file, learn=False).text for file in FILES] == [*map(text_of, FILES)]
    speaker = km.EnrolledSpeaker("exp/tri1", GRAPH, "lexicon.txt")
    speaker.enrol(FILES, map(text_of, FILES))
    samples, rate = soundfile.read(FILES[1])
    assert speaker.decode(8 * np.diff(samples), rate).text == text_of(FILES[1])


def test_the_stored_folder_of_this_version_opens(split, cli):
    cli("decode", f"--enrolled={ROOT}/tests/data/v1/enrolment", "exp/tri1", "late", GRAPH, "out")
    assert wrong("out/unadapted.txt") <= 1


def test_either_kind_of_folder_serves_either_decoder(split, recipe, cli):
    cli(*ENROL)
    recipe(
        "local/enrol_mllr.sh --nj 1 --retry-beam 2000 early data/lang exp/tri1 exp/script_enrolment"
    )
    cli(
        "decode",
        "--enrolled=exp/script_enrolment",
        "--keep-learning",
        "exp/tri1",
        "late",
        GRAPH,
        "out",
    )
    assert wrong("out/unadapted.txt") <= 1 and stored(folder="exp/script_enrolment").transcribed
    for options in ("store", "exp/script_enrolment --passes 1"):
        recipe(
            f"local/decode_mllr.sh --nj 1 --keep-gmms --enrolled {options} {GRAPH} late exp/tri1/d"
        )
        assert wrong("exp/tri1/d/adapted.txt") <= 1
        assert read_details(Path("exp/tri1/d"))["f4"]["passes"] == ("passes" in options)
        assert {key for key, _ in read_table("ark:exp/tri1/d/gmms.1", GMMS)} == {"f4"}
    again = recipe(
        "local/enrol_mllr.sh --nj 1 early data/lang exp/tri1 exp/script_enrolment", check=False
    )
    assert again.returncode == 1 and "has learnt from" in again.stderr


@pytest.mark.parametrize("options", ["--space model", "--space feature", "--transform-dir exp/t"])
def test_the_script_stores_the_statistics_that_the_command_does(options, split, recipe, cli):
    cli(*ENROL)
    enrol = "local/enrol_mllr.sh --nj 1 --retry-beam 2000 {} early data/lang exp/tri1 exp/{}"
    if "exp/t" in options:
        recipe(enrol.format("--space feature", "t"))
    recipe(enrol.format(options, "s"))
    ours, commands = (stored(folder=name).transcribed for name in ("exp/s", "store"))
    assert ours.digests.tolist() == commands.digests.tolist()
    assert ours.frames == pytest.approx(commands.frames, rel=0.05)
    for part in ("packed", "target"):
        difference = getattr(ours, part) - getattr(commands, part)
        assert np.linalg.norm(difference) < 0.15 * np.linalg.norm(getattr(commands, part))


def test_the_scripts_own_method_is_decoded_with_until_more_is_learnt(split, recipe, cli):
    recipe(
        "local/enrol_mllr.sh --nj 1 --retry-beam 2000 --method wpc early data/lang exp/tri1 exp/s"
    )
    decode = f"local/decode_mllr.sh --nj 1 --enrolled exp/s {GRAPH} late exp/tri1/d"
    recipe(f"{decode} && cmp exp/s/xforms.1 exp/tri1/d/xforms.1")
    assert read_details(Path("exp/tri1/d"))["f4"]["method"] == "wpc"
    cli(*MORE[:-2], "exp/s", "--keep-learning")
    recipe(decode)
    assert read_details(Path("exp/tri1/d"))["f4"]["method"] == "auto"


def test_the_sums_that_a_model_expects_are_those_of_speech_drawn_from_it():
    context, matrix = toy_context(maximum=1), near_unit(1)
    moved = replace(context.gmms, means=apply_affine(near_unit(2), context.gmms.means))
    features, alignment = draw(moved, 200_000)
    plain = apply_affine(invert(matrix), features).astype("f4")
    drawn = accumulate(speech_of(context, (plain, alignment)))
    expected = expected_equations(context, moved, 200_000).before(matrix)
    for part in ("packed", "target"):
        difference = getattr(expected, part) - getattr(drawn, part)
        assert np.linalg.norm(difference) < 0.01 * np.linalg.norm(getattr(drawn, part))


def test_an_old_feature_transform_alone_does_not_hold_back_much_new_speech(split, recipe, cli):
    recipe("utils/subset_data_dir.sh --first early 3 few")
    options = "--nj 1 --retry-beam 2000 --space feature"
    recipe(f"local/enrol_mllr.sh {options} few data/lang exp/tri1 exp/s")
    # As earlier releases left it.
    recipe("rm -r exp/s/{speakers,enrolment.json}; copy-matrix scp:few/cmvn.scp ark:exp/s/cmvn.ark")
    frames = []
    for options in ([], ["--enrolled=exp/s", "--keep-learning"]):
        cli("decode", *options, "exp/tri1", "late", GRAPH, "out")
        frames.append(json.loads(Path("out/details.jsonl").read_text())["frames"])
    assert frames[1] == pytest.approx(frames[0], rel=0.02)
    enrolled = stored(folder="exp/s").transcribed
    assert enrolled.frames > 100 and not enrolled.sums.frames and not enrolled.has_sums
    cli("decode", "--enrolled=exp/s", "exp/tri1", "late", GRAPH, "out")
    assert wrong("out/text") <= 1


def test_a_single_word_gets_the_enrolled_cepstral_mean_as_a_transform(split, recipe, cli):
    cli(*ENROL)
    recipe("utils/subset_data_dir.sh --first late 1 one")
    recipe(
        "read -r key place <one/feats.scp; echo $key ${place}[0:59] >one/feats.scp; "
        "compute-cmvn-stats --spk2utt=ark:one/spk2utt scp:one/feats.scp ark,scp:cmvn,one/cmvn.scp"
    )
    recipe(f"local/decode_mllr.sh --nj 1 --enrolled store {GRAPH} one exp/tri1/d")
    tables = ("exp/tri1/d/trans.1", "cmvn")
    (_, matrix), (_, stats) = (next(km.read_features(f"ark:{name}")) for name in tables)
    known = stored().whole.cmvn
    mixed = stats + known * min(1, 1000 / known[0, -1])
    shift = stats[0, :-1] / stats[0, -1] - mixed[0, :-1] / mixed[0, -1]
    assert np.abs(shift).max() > 1
    np.testing.assert_allclose(matrix[:, -1], np.pad(shift, (0, 26)), atol=1e-3)
    np.testing.assert_allclose(matrix[:, :-1], np.eye(39), atol=1e-4)


def test_the_script_takes_as_much_from_an_enrolment_as_decode_does(split, cli):
    """Its passes distrust their labels unless they are cross-validated, but not the enrolment's."""
    cli(*ENROL)
    exp, accumulated = ExpDir("exp/tri1"), stored().whole
    script, decode = (
        adapted_to(OpenedModel(exp, options, in_passes=True), accumulated).refined
        for options in (Options(supervised=False), Options(supervised=False).for_cross_validation())
    )
    assert np.array_equal(script.means, decode.means)


def new_speaker():
    return km.EnrolledSpeaker("exp/tri1", GRAPH, "lexicon.txt")


def test_saving_nothing_does_not_replace_a_speaker(split, cli):
    cli(*ENROL)
    with pytest.raises(km.KaldiMllrError, match="nothing has been learnt"):
        new_speaker().save("store", "f4")
    assert stored().transcribed.frames > 0


def test_a_backup_does_not_make_the_next_save_replace(split, cli):
    cli(*ENROL)
    first, second = new_speaker(), new_speaker()
    for each in (first, second):
        each.load("store", "f4")
    second.enrol(FILES[:1], [text_of(FILES[0])])
    second.save("store", "f4")
    frames = stored().transcribed.frames
    first.save("backup", "f4")
    first.save("store", "f4")
    assert stored().transcribed.frames == frames > stored(folder="backup").transcribed.frames


def test_enrol_names_unknown_words_and_python_finds_the_folders_name(cli, work):
    shutil.copytree("recordings/f4", "in/Mary Ann")
    Path("in/Mary Ann/f4-10.txt").write_text(f"{text_of(FILES[0])} zzyx")
    assert "zzyx (1)" in cli("enrol", "exp/tri1", "in", "lexicon.txt", "store").err
    Path("in/Mary Ann/f4-13.flac").unlink()
    assert (
        'enrolment of "Mary_Ann" is kept'
        in cli("enrol", "exp/tri1", "in", "lexicon.txt", "store").err
    )
    new_speaker().load("store", "Mary Ann")
    with pytest.raises(km.KaldiMllrError, match="its speakers: Mary_Ann"):
        new_speaker().load("store", "Mary")


def started(speaker, samples, rate=22050):
    reader = reader_of(speaker._exp, ListedCorpus("f2", [samples], [], rate))
    return speaker._state.with_best_start(reader.speaker("f2"))


def test_one_word_takes_the_enrolled_cepstral_mean(work):
    (speaker := new_speaker()).enrol(FILES, map(text_of, FILES))
    word = soundfile.read(FILES[0])[0][5000:14000]
    usual = km.FeaturePipeline("exp/tri1").speaker_features([word, *FILES], 22050)[0]
    (enrolled,), (alone,) = (started(each, word).utterances for each in (speaker, new_speaker()))
    assert np.abs(enrolled.features - usual).max() < 0.2 * np.abs(alone.features - usual).max()


def test_decoded_speech_is_adapted_on_and_counts_half(work):
    (speaker := new_speaker()).enrol(FILES[:1], [text_of(FILES[0])])
    before = speaker._state._all.adaptation
    for file in FILES[1:]:
        speaker.decode(file)
    known, after = speaker._state.stats, speaker._state._all
    assert after.accumulated.frames == pytest.approx(
        known.transcribed.frames + known.decoded.frames / 2
    )
    assert np.abs(after.adaptation.refined.means - before.refined.means).max() > 0.5


def test_decoded_words_that_do_not_fit_are_not_learnt(work):
    (speaker := new_speaker()).enrol(FILES, map(text_of, FILES))
    speech = started(speaker, soundfile.read(FILES[0])[0])
    result = speaker._decoding.run(speech, 1)
    assert accumulate_result(speaker._model, speech, result, False).decoded
    result.alignments = {key: np.roll(ids, 40) for key, ids in result.alignments.items()}
    assert not accumulate_result(speaker._model, speech, result, False).decoded


def test_a_run_waits_while_another_writes_the_store(split, cli):
    cli(*ENROL)
    model, new = OpenedModel(ExpDir("exp/tri1"), Options()), stored()
    new = EnrolmentStats(replace(new.transcribed, digests=new.transcribed.digests + 1))
    store = EnrolmentDir("store", model.model.gmms, writes=True)
    other = threading.Thread(target=add_to_enrolment, args=(model, store, "f4", new))
    with store.locked():
        other.start()
        other.join(0.5)
        assert other.is_alive()
    other.join()
    assert stored().transcribed.frames == pytest.approx(2 * new.transcribed.frames)


def test_much_new_speech_outweighs_another_voices_enrolment(cli, work):
    shutil.copytree("data/train", "low")
    Path("low/cmvn.scp").unlink()
    keys = [*read_keyed("low/feats.scp")][:2]
    Path("low/feats.scp").write_text(
        "".join(f"{k} {read_keyed('low/feats.scp')[k]}\n" for k in keys)
    )
    Path("low/spk2utt").write_text(" ".join(["f2", *keys]))
    cli("enrol", "exp/tri1", "low", "data/lang", "voices")
    thin("f2", 30)
    cli("decode", "exp/tri1", "data/test", "exp/tri1/graph", "plain")
    cli("decode", "--enrolled=voices", "exp/tri1", "data/test", "exp/tri1/graph", "out")
    assert read_keyed("out/unadapted.txt") == read_keyed("plain/unadapted.txt")
