"""What only the audio knows: where cues and turns lie, and whether a note was spoken."""

import csv
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import ctm

import kaldi_mllr as km
from kaldi_mllr.kaldi.text import read_keyed

ALIGN, RATE = ("align", "exp/tri1", "in", "lexicon.txt"), 22050


def talk(*names):
    """Writes these recordings as one. Returns each one's words, start and end."""
    files = [Path("recordings", name[:2], f"{name}.flac") for name in names]
    parts = [soundfile.read(path)[0] for path in files]
    Path("in").mkdir()
    soundfile.write("in/a.wav", np.concatenate(parts), RATE)
    times = np.cumsum([0, *map(len, parts)]) / RATE
    texts = [path.with_suffix(".txt").read_text().strip() for path in files]
    return [*zip(texts, times, times[1:], strict=False)]


def write_cues(cues, late):
    def clock(seconds):
        return f"00:{max(seconds + late, 0):06.3f}"

    Path("in/a.txt").unlink()
    lines = (f"\n{clock(start)} --> {clock(end)}\n{text}\n" for text, start, end in cues)
    Path("in/a.vtt").write_text("".join(["WEBVTT\n", *lines]))


@pytest.mark.parametrize("late", [-1.0, 2.0])
def test_subtitles_that_are_off_give_what_plain_text_gives(late, cli, work):
    cues = talk("f2-10", "f2-11", "f2-12")
    Path("in/a.txt").write_text("\n".join(text for text, *_ in cues))
    cli(*ALIGN, "plain")
    write_cues(cues, late)
    cli(*ALIGN, "out")
    assert Path("out/words.csv").read_text() == Path("plain/words.csv").read_text()


@pytest.mark.parametrize("window", [None, 2, 300])
def test_turns_are_found_and_given_to_their_speakers(window, cli, work, monkeypatch):
    cues = talk("f2-10", "f4-11", "f2-12", "f4-13", "f2-13", "f4-10")
    cues = [(f"{('One', 'Two')[n % 2]}: {text}", a, b) for n, (text, a, b) in enumerate(cues)]
    Path("in/a.txt").write_text("\n".join(text for text, *_ in cues))
    if window:
        monkeypatch.setattr("kaldi_mllr.audio.corpus.passages._WINDOW_SECONDS", window)
        write_cues(cues, 1.5)
    assert "WARNING" not in cli(*ALIGN, "out").err
    with open("out/words.csv") as file:
        found = [(row["speaker"], row["word"], float(row["start"])) for row in csv.DictReader(file)]
    said = [(text[:3], word, a, b) for text, a, b in cues for word in text.split()[1:]]
    assert [row[:2] for row in found] == [row[:2] for row in said]
    assert all(a - 0.02 < start < b for (*_, start), (*_, a, b) in zip(found, said, strict=True))


@pytest.mark.parametrize("brackets", ["()", "[]"])
@pytest.mark.parametrize("lexicon", ["lexicon.txt", "data/lang"])
def test_words_in_brackets_get_times_only_if_they_were_spoken(brackets, lexicon, cli, work):
    talk("f2-12")
    Path("in/a.txt").write_text("zero {0}six seven four five{1} {0}nine{1} five".format(*brackets))
    assert "not spoken" not in cli(*ALIGN[:3], lexicon, "out").err
    assert read_keyed("out/text")["a"].lower() == "zero six seven four five five"
    assert ",,,{}nine{},".format(*brackets) in Path("out/words.csv").read_text()
    assert len(read_keyed("out/fitting/text")) == 1 and len(ctm("out/words.ctm")["a"]) == 6


def test_a_broken_off_start_is_a_word_only_if_it_was_spoken(work):
    aligner, audio = km.Aligner("exp/tri1", "lexicon.txt"), "recordings/f2/f2-12.flac"
    assert aligner.align(audio, "zero six seven four five-five").text.endswith("four five five")
    rows = aligner.align(audio, "Ann: zero six-six seven f- four five five").rows
    assert [row.word for row in rows if row.start is None] == ["(Ann)", "six-", "f-"]


def test_a_lexicon_is_no_language_model(cli, work):
    cli("make-graph", "exp/tri1", "lexicon.txt", "lexicon.txt", "graph", fails="is a lexicon")


def test_spaces_that_do_not_break_part_a_lexicons_fields(work):
    Path("pasted.txt").write_text(Path("lexicon.txt").read_text().replace(" ", "\xa0"))
    said = "one seven five"
    assert km.Aligner("exp/tri1", "pasted.txt").align("recordings/f2/f2-10.flac", said).text == said
