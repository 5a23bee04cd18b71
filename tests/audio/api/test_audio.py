"""The Python classes, from files and arrays."""

import copy
import multiprocessing
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import ctm

import kaldi_mllr as km

FIRST, FILE, GRAPH = "recordings/f2/f2-10.flac", "recordings/f2/f2-12.flac", "exp/tri1/graph"


def test_files_and_arrays_of_any_type_give_the_same_features(work):
    pipeline = km.FeaturePipeline("exp/tri1")
    expected = pipeline.features(Path(FILE))
    assert expected.shape[1] == 39 and pipeline.mfcc(FILE).shape == (len(expected), 13)
    for dtype in ("float64", "int16", "int32"):
        samples, rate = soundfile.read(FILE, dtype=dtype)
        for shaped in (samples, np.stack([samples] * 2), np.column_stack([samples] * 2)):
            np.testing.assert_allclose(pipeline.features(shaped, rate), expected, atol=1e-3)


def test_the_classes_give_what_the_commands_write(cli, work):
    files = sorted(Path("recordings/f2").glob("*.flac"))
    found = km.Recogniser("exp/tri1", "exp/tri1/graph").decode_speaker(files)
    texts = [path.with_suffix(".txt").read_text() for path in files]
    assert [each.text.lower() for each in found] == [text.strip() for text in texts]
    cli("align", "exp/tri1", "recordings", "lexicon.txt", "out")
    aligned = km.Aligner("exp/tri1", "lexicon.txt").align_speaker(files, texts)[0]
    assert [(w, round(a, 3), round(b, 3)) for w, a, b in aligned.words] == ctm("out/words.ctm")[
        "f2-10"
    ]
    km.write_textgrid("grid", aligned)
    assert Path("grid").read_bytes() == Path("out/textgrids/f2-10.TextGrid").read_bytes()


def test_a_bad_recording_need_not_lose_the_others_and_warnings_are_the_commands(work, caplog):
    aligner, files = km.Aligner("exp/tri1", "lexicon.txt"), ["lexicon.txt", FIRST, FIRST]
    texts = ["one", "one sieben five", "seven " * 99]
    with pytest.raises(km.KaldiMllrError, match=r"lexicon\.txt .*cannot be used"):
        aligner.align_speaker(files, texts)
    found = aligner.align_speaker(files, texts, on_error="skip")
    assert [each.text for each in found] == ["", "one sieben five", ""] and not found[1].error
    assert "not audio" in found[0].error and "does not fit" in repr(found[2])
    assert "aligned as silence, since the lexicon lacks them: sieben (1)" in caplog.text


def test_an_enrolment_serves_and_grows(cli, work):
    files = sorted(Path("recordings/f4").glob("*.flac"))
    texts = [path.with_suffix(".txt").read_text().strip() for path in files]
    aligner = km.Aligner("exp/tri1", "lexicon.txt", enrolled="voices", keep_learning=True)
    with pytest.raises(km.KaldiMllrError, match="as speaker="):
        aligner.align(files[0], texts[0])
    aligner.align_speaker(files[:3], texts[:3], speaker="f4")
    plain, known = (km.Recogniser("exp/tri1", GRAPH, enrolled=e) for e in (None, "voices"))
    cli("decode", "--enrolled=voices", "exp/tri1", files[3], GRAPH, "out")
    times = [
        [(w, round(a, 3), round(b, 3)) for w, a, b in r.decode(files[3]).words]
        for r in (known, plain)
    ]
    assert times[0] == ctm("out/words.ctm")["f4-13"] != times[1]


def test_a_corrected_recording_keeps_its_boundaries(work):
    ours = km.Aligner("exp/tri1", "lexicon.txt").align(FIRST, "one seven five")
    Path("mine").mkdir()
    km.write_textgrid("mine/f2-10.TextGrid", ours.warped([0, 0.1, 9], [0, 0.12, 9.02]), "mfa")
    kept = km.Aligner("exp/tri1", "lexicon.txt", corrected="mine").align(FIRST, "one seven five")
    assert kept.words[1].start == pytest.approx(ours.words[1].start + 0.02, abs=1e-3)
    Path("mine/f4").mkdir()
    Path("mine/f2-10.TextGrid").rename("mine/f4/f2-10.TextGrid")
    assert km.Aligner("exp/tri1", "lexicon.txt", corrected="mine").align(FIRST, ours.text) == ours


def test_the_objects_work_in_another_process(work):
    speaker = km.EnrolledSpeaker("exp/tri1", GRAPH, "lexicon.txt")
    speaker.enrol([FIRST], ["one seven five"])
    work = [km.Recogniser("exp/tri1", GRAPH).decode, speaker.decode]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert [pool.apply(each, [FILE]) for each in work] == [each(FILE) for each in work]
        adapter = pool.apply(copy.copy, [km.Adapter.from_directory("exp/tri1")])
    assert repr(adapter) == "Adapter('exp/tri1')"
