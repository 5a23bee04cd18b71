"""Corpora as people lay them out, and what the results say about where they came from."""

import shutil
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from support import ctm

from kaldi_mllr.audio.corpus.corpus import AudioCorpus
from kaldi_mllr.kaldi.text import read_keyed

A, B = (
    soundfile.read(Path(__file__).parents[3] / f"kaldi_mllr/sample/recordings/f2/f2-{n}.flac")[0]
    for n in (10, 11)
)
RATE, SAID = 22050, ("one seven five", "one eight zero six")
ALIGN = ("align", "exp/tri1", "in", "lexicon.txt", "out")


def put(name, content=A):
    (path := Path("in", name)).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        soundfile.write(path, content, RATE, format="WAV")
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())


def tiers(name):
    grid = textgrid.openTextgrid(f"out/textgrids/{name}.TextGrid", False)
    return {
        tier.name: [entry.label for entry in tier.entries] for tier in grid.tiers
    }, grid.maxTimestamp


@pytest.mark.parametrize(
    "name, lines",
    [
        ("s/1/s-1.trans.txt", "a one two\r\nb three\r\n"),
        ("metadata.csv", "a|1 2|one two\nb|3|three"),
        ("s/list.tsv", "id\tpath\tsentence\tage\n7\tb.wav\tthree\t9\n7\ta.wav\tone two\t9"),
        ("s/1/words.csv", 'file;text\na.wav;"one two"\nb.wav;three'),
        ("s/l.csv", "sep=,\nMy corpus,,\n,,\nfile,text,seconds\na.wav,one two,1.5\nb.wav,three,2"),
        ("s/l.tsv", "# Exported today\nseconds\tWords\taudio\n1\tone two\ta\n2\tthree\tb"),
        ("s/1/text", "a\tone two\nb\tthree".encode("utf-16")),
    ],
)
def test_one_list_holds_a_folders_transcripts(name, lines, work):
    for file, content in {
        "s/1/a.wav": A,
        "s/1/b.wav": A,
        "README.txt": "Read me",
        name: lines,
    }.items():
        put(file, content)
    corpus = AudioCorpus("in")
    assert corpus.spk2utt == {"s": ["a", "b"]}
    assert [corpus.transcript(key) for key in "ab"] == ["one two", "three"]


def test_a_table_whose_titles_do_not_show_the_words_is_not_guessed_at(cli, work):
    put("a.wav")
    put("list.csv", f"file,prompt,seconds\na.wav,{SAID[0]},1.5")
    assert "in/list.csv" in cli(*ALIGN, fails='the title "text"').err


def test_a_transcript_that_has_the_word_text_is_no_row_of_titles(work):
    put("a.wav")
    put("list.csv", "a.wav,words, text")
    assert AudioCorpus("in").transcript("a") == "words, text"


def test_an_empty_segments_file_is_named(cli, work):
    put("a.wav")
    for name, lines in {"wav.scp": "a in/a.wav", "text": f"a {SAID[0]}", "segments": ""}.items():
        put(name, lines)
    cli(*ALIGN, fails="in/segments is empty")


def test_names_that_look_alike_pair_and_no_file_with_a_transcript_goes_unnamed(cli, work):
    put(unicodedata.normalize("NFD", "café.wav"))
    put("TAKE.WAV")
    put("odd.xyz", b"no audio")
    for name in ("café.txt", "take.Lab", "odd.txt", "alone.txt"):
        put(name, SAID[0])
    said = cli(*ALIGN).err
    assert len(read_keyed("out/text")) == 2 and list(read_keyed("out/failed.txt")) == ["odd"]
    assert "in/alone.txt" in said


def test_each_result_can_be_traced_to_its_file(cli, work):
    for speaker in ("x", "y"):
        put(f"dr1/{speaker}/sa1.wav")
        put(f"dr1/{speaker}/sa1.txt", SAID[0])
    cli(*ALIGN)
    assert read_keyed("out/utt2spk") == {"dr1-x-sa1": "dr1-x", "dr1-y-sa1": "dr1-y"}
    assert read_keyed("out/sources.txt")["dr1-y-sa1"] == "dr1-y-sa1 1 0.000 in/dr1/y/sa1.wav"


@pytest.mark.parametrize(
    "form, encoding", [("long_textgrid", "utf-8"), ("short_textgrid", "utf-16")]
)
def test_a_textgrid_gives_speakers_utterances_and_channels_and_is_kept(form, encoding, cli, work):
    call = np.zeros((6 * RATE, 2))
    call[RATE : RATE + len(A), 0], call[RATE : RATE + len(B), 1] = A, B
    put("call.wav", call)
    grid = textgrid.Textgrid()
    for name, samples, said in (("Ann", A, 'One "seven" five!'), ("Bo Li", B, SAID[1])):
        grid.addTier(textgrid.IntervalTier(name, [(1, 1 + len(samples) / RATE, said)], 0, 5))
    grid.addTier(textgrid.IntervalTier("notes", [(0, 1, "a door")], 0, 5))
    grid.addTier(textgrid.PointTier("beeps", [(0.5, "beep")], 0, 5))
    grid.save("grid", form, True)
    put("call.TextGrid", Path("grid").read_text().encode(encoding))
    cli(*ALIGN)
    found, end = tiers("call")
    assert list(found)[:5] == ["Ann", "Bo Li", "notes", "beeps", "Ann - words"] and end == 6
    assert found["Ann"] == ['One "seven" five!'] and found["beeps"] == ["beep"]
    assert [" ".join(found[f"{name} - words"]) for name in ("Ann", "Bo_Li")] == list(SAID)
    assert [line.split()[1] for line in Path("out/words.ctm").read_text().splitlines()] == [
        *"1112222"
    ]
    put("call.TextGrid", Path("grid").read_text()[:200])
    cli(*ALIGN, fails="not a whole TextGrid")


def test_an_earlier_alignment_serves_as_a_transcript(cli, work):
    cli("align", "exp/tri1", "recordings/f2", "lexicon.txt", "first")
    put("a.wav")
    shutil.copy("first/textgrids/f2-10.TextGrid", "in/a.TextGrid")
    cli(*ALIGN)
    found, _ = tiers("a")
    assert found["words"] == found["words (given)"] == SAID[0].split()


def test_overlapping_segments_lose_no_word(cli, work):
    put("a.wav", np.concatenate([A, B]))
    cut = len(A) / RATE
    put("wav.scp", "a in/a.wav")
    put("segments", f"u a 0 {cut}\nv a 0 -1\nw gone 0 1")
    put("text", f"u {SAID[0]}\nv {' '.join(SAID)}\nw one")
    cli(*ALIGN)
    found, _ = tiers("a")
    assert len(found["words"] + found["words 2"]) == len(ctm("out/words.ctm")["a"]) == 10
    assert "no recording" in read_keyed("out/failed.txt")["w"]


def test_another_encoding_is_an_error_until_it_is_named(cli, work):
    put("a.wav")
    put("a.txt", "one Вода five".encode("cp1251"))
    with open("lexicon.txt", "a", encoding="cp1251") as file:
        file.write("вода S EH V AH N\n")
    assert "--encoding" in cli(*ALIGN, fails="lexicon.txt, line 1").err
    assert "UTF-8" not in cli(*ALIGN, "--encoding=cp1251").err
    assert read_keyed("out/text")["a"] == "one вода five"
    cli(*ALIGN, "--encoding=klingon", fails="not known")


def test_kaldis_tables_match_byte_for_byte(cli, work):
    for name in ("data/lang/words.txt", "data/test/text"):
        Path(name).write_bytes(Path(name).read_bytes().replace(b"ONE", b"\xd6NE"))
    with open("data/lang/words.txt", "ab") as file:
        file.write(b"\xef\xbb\xbfTWO 99\n")
    cli("align", "--passes=0", "exp/tri1", "data/test", "data/lang", "out")
    assert b"\xd6NE" in Path("out/text").read_bytes() and not read_keyed("out/unknown_words.txt")


def test_a_run_that_loses_most_of_its_input_is_an_error_and_replaces_nothing(cli, work):
    for number in range(7):
        put(f"{number}.wav", b"broken" if number else A)
        put(f"{number}.txt", SAID[0])
    cli(*ALIGN, fails="6 of 7 utterances were skipped; the others are in out")
    assert list(read_keyed("out/text")) == ["0"]
    put("0.txt", "one seven")
    cli(*ALIGN, fails="stays as it was")
    assert read_keyed("out/text")["0"] == SAID[0]


def test_another_languages_lexicon_is_an_error(cli, work):
    put("a.wav")
    put("a.txt", "one " + "mot " * 12)
    cli(*ALIGN, fails="12 of 13 words in in are unknown to lexicon.txt")
