"""Each layout of transcripts and speakers, and exactly what is read from it."""

import os
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid

from kaldi_mllr.audio.corpus.corpus import AudioCorpus
from kaldi_mllr.errors import KaldiMllrError
from kaldi_mllr.kaldi.folders.exp_dir import AudioOptions

RATE = 16000
NOISE = np.random.default_rng(0).normal(0, 0.1, 10 * RATE) * np.sin(np.arange(10 * RATE) / 900)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(files):
    """None stands for a recording of ten seconds."""
    for name, content in files.items():
        (path := Path("in", name)).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            path.write_text(content)
        else:
            soundfile.write(path, NOISE if content is None else content, RATE, format="WAV")


def read(with_texts=True, **options):
    corpus = AudioCorpus("in", AudioOptions(**options), with_texts)
    return {
        key: (corpus.utt2spk[key], " ".join(corpus.transcript(key).split()))
        + ((round(clip.start, 3), round(clip.end, 3)) if clip.end else ())
        for key, clip in corpus.clips.items()
    }


def unused(**options):
    folder = AudioCorpus("in", AudioOptions(**options), True).folder
    return {name: why for why, names in folder.unused.items() for name in names}


TWO = {"a#0001": ("in", "one two", 0.5, 2), "a#0002": ("in", "three four", 2.5, 4)}
DIALOGUE = {"a#0001": ("Ann", "one two", 0.5, 2), "a#0002": ("Bo_Li", "three four", 2.5, 4)}
PASSAGE = {"a": ("in", "one two three four")}
CUES = "00:00:00,500 --> 00:00:02,000\n<i>one</i>\ntwo\n\n2\n00:00:02,500 --> 00:00:04,000\n"


@pytest.mark.parametrize(
    "name, content, expected",
    [
        ("a.srt", f"1\n{CUES}{{\\an8}}three four\n", PASSAGE),
        ("a.txt", f"1\n{CUES}three four\n", PASSAGE),
        (
            "a.en.vtt",
            "WEBVTT\nKind: captions\n\nNOTE made by hand\n\nintro\n00:00.500 --> 00:02.000 "
            "align:start\n<v Ann>one<00:00:01.000><c> two</c>\n\nNOTE check\n\nreply\n"
            "00:02.500 --> 00:04.000\n<v.loud Bo Li>three&nbsp;four</v>\n",
            DIALOGUE,
        ),
        (
            "a.sbv",
            "0:00:00.500,0:00:02.000\none two\n\n0:00:02.500,0:00:04.000\nthree four",
            PASSAGE,
        ),
        (
            "a.ass",
            "[Script Info]\nScriptType: v4.00+\n\n[Events]\n"
            "Dialogue: 0,0:00:00.50,0:00:02.00,Default,Ann,0,0,0,,{\\i1}one\\Ntwo\n"
            "Comment: 0,0:00:00.50,0:00:02.00,Default,Ann,0,0,0,,check this\n"
            "Dialogue: 0,0:00:02.50,0:00:04.00,Default,Bo Li,0,0,0,,three four\n",
            DIALOGUE,
        ),
        ("a.txt", "0,5\t2,0\tone two\n\\\t80\t900\n2,1\t2,2\t\n2,5\t4,0\tthree four\n", TWO),
        ("a.txt", "A\tAnn\t0.5\t2\tone two\nB\tBo Li\t2.5\t4\tthree four\n", DIALOGUE),
        (
            "a.txt",
            "Ann\t\t00:00:00.500\t0.5\t00:00:02.000\t2.0\t00:00:01.500\t1.5\tone two\n"
            "Bo Li\t\t00:00:02.500\t2.5\t00:00:04.000\t4.0\t00:00:01.500\t1.5\tthree four\n",
            DIALOGUE,
        ),
        ("a.tsv", "start\tend\ttext\n500\t2000\tone two\n2500\t4000\tthree four\n", PASSAGE),
        (
            "a.csv",
            "Text;Speaker;Start (s);End (s)\none two;Ann;0,5;2\nthree four;Bo Li;2,5;4",
            DIALOGUE,
        ),
        (
            "a.txt",
            "[00:00.500 --> 00:02.000]  one two\n[00:02.500 --> 00:04.000]  three four",
            PASSAGE,
        ),
        ("a.txt", '"5E-01"\t"2"\t"one two"\n"2.5"\t"4"\t"three four"', TWO),
        ("a.csv", 'start,end,text\n0.5,2,"one\ntwo"\n2.5,4,three four', TWO),
        ("a.txt", "1\t0.5\t2.0\tone two\n2\t2.5\t4.0\tthree four\n", TWO),
        (
            "a.lab",
            "0 5000000 sil\n5000000 20000000 one\n20000000 40000000 two",
            {"a": ("in", "one two")},
        ),
        ("a.txt", "0 160000 One two.\n", {"a": ("in", "One two.")}),
        ("a.txt", "0:00\none two\n0:05\nthree [00:07] four", {"a": ("in", "one two three four")}),
        ("a.txt", "1 2 3 go\n4 5 6", {"a": ("in", "1 2 3 go 4 5 6")}),
        ("a.txt", "1998 2004 were good", {"a": ("in", "1998 2004 were good")}),
        ("a.txt", "Words; speaker", {"a": ("in", "Words; speaker")}),
        *(
            ("a.txt", prose, {"a": ("in", " ".join(prose.split()))})
            for prose in (
                "Start with the basics, words, and then sentences.\nGo on",
                "Speaker, I move that we file the report\nNo, sir",
                "The rates were 1.5, 2.5, 3.5, and 4.5 percent.",
                "She paid $1,250.50, 2,000 less than last year.",
            )
        ),
        ("a.txt", "sw01-0001 0.5 2.0 one two\nsw01-0002 2.5 4 three four", TWO),
        ("a.txt", "[0.50s -> 2.00s] one two\n[2.50s -> 4.00s] three four", PASSAGE),
        (
            "a.txt",
            "Line\tSpkr\tStTime\tContent\tEnTime\n"
            "1\tAnn\t0.5\tone two\t2.0\n2\tBo Li\t2.5\tthree four\t4.0",
            DIALOGUE,
        ),
        (
            "a.vtt",
            "WEBVTT\n\n00:00.500 --> 00:02.000\n \n"
            "<00:00:00.600><c>one</c><00:00:01.000><c> two</c>\n\n"
            "00:02.000 --> 00:02.010\none two\n \n\n"
            "00:02.500 --> 00:04.000\none two\nthree<00:03.000><c> four</c>\n",
            PASSAGE,
        ),
        (
            "all.jsonl",
            '{"audio_filepath": "a.wav", "offset": 0.5, "duration": 1.5, "text": "one two"}\n'
            '{"audio_filepath": "a.wav", "offset": 2.5, "duration": 1.5, "text": "three four"}',
            TWO,
        ),
        ("a.txt", "10:30 is late", {"a": ("in", "10:30 is late")}),
        (
            "all.stm",
            ";; made\na 1 Ann 0.5 2.0 <o,f0,f> one two\na 1 Bo_Li 2.5 4.0 three four",
            DIALOGUE,
        ),
        ("all.csv", "file,start,end,text\na.wav,0.5,2,one two\na.wav,2.5,4,three four", TWO),
        ("all.txt", "a\t0.5\t2\tone two\na\t2.5\t4\tthree four", TWO),
    ],
)
def test_times_are_segments_and_never_words(name, content, expected):
    put({"a.wav": None, name: content})
    assert read() == expected


@pytest.mark.parametrize(
    "content, why",
    [
        ("{\\rtf1\\ansi one}", "it is RTF"),
        ('{"text": "one"}', "it is JSON"),
        ("@UTF8\n@Begin\n*CHI:\tone .", "it is CHAT"),
        ("2.0\t0.5\tone", "before its start"),
        ("1\n00:00:00,5 --> 00:00:02,0\none\n\n2\n00:00:02,5 --> soon\ntwo", "damaged times"),
        ("0:00:00.5,0:00:02.0\none\n\n0:00:02.5,0:oo\ntwo", "damaged times"),
        ("n/a\t0.5\tone\n1.0\t2.0\ttwo", '"n/a" is no time'),
        ("start,end,text\n,0.5,one\n1.0,2.0,two", '"" is no time'),
    ],
)
def test_what_is_not_read_is_named(content, why):
    put({"a.wav": None, "a.txt": content})
    with pytest.raises(KaldiMllrError, match=f"in/a.txt: .*{why}"):
        read()


CORPORA = {
    "Common Voice": {
        "clips/a.mp3": None,
        "clips/b.mp3": None,
        "clip_durations.tsv": "clip\tduration[ms]\na.mp3\t3200\nb.mp3\t900",
        "train.tsv": "client_id\tpath\tsentence_id\tsentence\nx\ta.mp3\tf0\tone two",
        "validated.tsv": "client_id\tpath\tsentence\nx\ta.mp3\tone two\ny\tb.mp3\tthree",
    },
    "LibriTTS": {
        **{f"dev-clean/{n}.wav": None for n in ("x/1/a", "y/7/b")},
        "dev-clean/x/1/a.original.txt": "1 2",
        "dev-clean/x/1/a.normalized.txt": "one two",
        "dev-clean/x/1/x_1.book.tsv": "a\t1 2\tone two\ttrue\t10.5\t13.9\t12.3",
        "dev-clean/y/7/y_7.trans.tsv": "b\t3!\tthree",
    },
    "VCTK": {
        **{f"wav48/{n}.wav": None for n in ("x/a", "y/b")},
        **{"txt/x/a.txt": "one two", "txt/y/b.txt": "three", "speaker-info.txt": "ID AGE\nx 23"},
    },
    "folders of text": {
        **{"x/wav/a.wav": None, "x/txt/a.txt": "one two", "x/txt/b.txt": "lost"},
        **{"y/wav/b.wav": None, "y/txt/b.txt": "three", "y/sources.txt": "A note"},
    },
    "Sphinx": {
        **{f"wav/an4_clstk/{n}.sph": None for n in ("x/a", "y/b")},
        "etc/an4.fileids": "an4_clstk/x/a\nan4_clstk/y/b",
        "etc/an4.transcription": "one two (a)\nthree (b)",
    },
    "Festival": {
        **{"x/wav/a.wav": None, "x/etc/txt.done.data": '( a "one two" )'},
        **{"y/wav/b.wav": None, "y/etc/txt.done.data": '( b "three" )'},
    },
    "a manifest": {
        **{"a.wav": None, "b.wav": None},
        "manifest.jsonl": '{"audio_filepath": "/data/a.wav", "text": "one two", "speaker": "x"}\n'
        '{"audio_filepath": "b.wav", "duration": 1.0, "text": "three", "speaker": "y"}',
    },
    "utt2spk": {"a.wav": None, "b.wav": None, "utt2spk": "a x\nb y", "text": "a one two\nb three"},
    "speakers in a table": {
        **{"a.wav": None, "a.txt": "one two", "b.wav": None, "b.txt": "three"},
        "speakers.csv": "file,speaker,age\na.wav,x,7\nb.wav,y,9",
    },
    "numbers beside the words": {
        **{"x/a.wav": None, "y/b.wav": None},
        "list.csv": "x/a.wav,1.5,one two\ny/b.wav,2,three",
    },
}


@pytest.mark.parametrize("with_texts", [True, False])
@pytest.mark.parametrize("layout", CORPORA)
def test_a_corpus_gives_every_command_the_same_words_and_speakers(layout, with_texts):
    put(CORPORA[layout])
    assert read(with_texts) == {"a": ("x", "one two"), "b": ("y", "three")}


def test_paths_tell_namesakes_apart_and_two_microphones_share_a_transcript():
    put({"x/1.wav": None, "y/1.wav": None, "all.txt": "x/1.wav|one\ny/1.wav|two"})
    assert read() == {"x-1": ("x", "one"), "y-1": ("y", "two")}
    put({"z/p_mic1.flac": None, "z/p_mic2.flac": None, "txt/z/p.txt": "three"})
    assert read()["z-p_mic1"] == read()["z-p_mic2"] == ("z", "three")


def test_two_readings_are_both_named_and_an_option_decides():
    put({"a.wav": None, "b.wav": None, "en.csv": "a,one\nb,two", "fr.csv": "a,un"})
    with pytest.raises(KaldiMllrError, match=r"(?s)in/en.csv and in/fr.csv .*--transcripts"):
        read()
    assert read(transcripts="in/fr.csv") == {"a": ("in", "un")}
    assert unused(transcripts="in/fr.csv") == {"in/b.wav": "in/fr.csv does not list it"}
    os.rename("in/en.csv", "in/metadata.csv")
    assert read()["a"] == ("in", "one") and "--transcripts=in/fr.csv" in unused()["in/fr.csv"]
    put({"a.lab": "uno", "a.srt": f"1\n{CUES}three four", "b.eaf": "<?xml"})
    assert read()["a"] == ("in", "uno") and "--transcripts=.srt" in unused()["in/a.srt"]
    assert "are not read" in unused()["in/b.eaf"]
    os.remove("in/b.wav")
    assert read(transcripts=".srt") == PASSAGE


def test_a_list_of_numbers_serves_only_when_it_is_named():
    put({"ann1.wav": None, "bob1.wav": None, "digits.txt": "ann1 7\nbob1 3"})
    assert "only a number" in unused()["in/digits.txt"]
    assert read(transcripts="in/digits.txt", speaker_characters=3) == {
        "ann1": ("ann", "7"),
        "bob1": ("bob", "3"),
    }


def grid(name="a", **tiers):
    made = textgrid.Textgrid()
    for tier, intervals in tiers.items():
        made.addTier(textgrid.IntervalTier(tier, intervals, 0, 10))
    made.save(f"in/{name}.TextGrid", "short_textgrid", True)


ANN, BO = [(0.5, 2, "one two")], [(2.5, 4, "three four")]
WORDS = [(0.5, 1, "one"), (1, 1.5, "sp"), (1.5, 2, "two")]
PHONES = [(0.5, 0.7, "w"), (0.7, 1, "n"), (1, 1.5, "sp"), (1.5, 1.8, "t"), (1.8, 2, "u")]


@pytest.mark.parametrize(
    "tiers, expected, named",
    [
        ({"Theme": [(0, 5, "school")], "Ann": ANN, "Bo Li": BO}, DIALOGUE, ""),
        (
            {"words": WORDS, "mark": [(1, 2, "vowel")]},
            {"a#0001": ("in", "one two", 0, 2.2)},
            "mark",
        ),
        (
            {"Ann": ANN + BO, "Bo": [(2.5, 4, "mhm")]},
            {k: ("Ann", *v[1:]) for k, v in TWO.items()} | {"a#0003": ("Bo", "mhm", 2.5, 4)},
            "",
        ),
        ({"Ann - words": WORDS, "Ann - utterances": ANN, "Bo Li - utterances": BO}, DIALOGUE, ""),
        ({"Ann": ANN, "Bo Li": BO, "Bo_Li - words": [(2.6, 3, "three")]}, DIALOGUE, ""),
        ({"MAU": PHONES, "ORT-MAU": WORDS}, {"a#0001": ("in", "one two", 0, 2.2)}, ""),
        ({"Ann - phone": PHONES, "Ann - word": WORDS}, {"a#0001": ("Ann", "one two", 0, 2.2)}, ""),
        (
            {"Ann": [(0, 4, "one two three")], "Bo": [(1, 1.5, "mhm")]},
            {"a#0001": ("Ann", "one two three", 0, 4), "a#0002": ("Bo", "mhm", 1, 1.5)},
            "",
        ),
    ],
)
def test_a_tier_is_speech_unless_it_describes_another(tiers, expected, named):
    put({"a.wav": None})
    grid(**tiers)
    assert read() == expected
    assert list(unused()) == [f'the tier "{named}" of in/a.TextGrid'] * bool(named)


def test_the_user_names_the_tiers_and_decoding_has_the_same_speakers():
    put({"a.wav": None})
    grid(**{"Ann": ANN, "Bo Li": BO, "notes": [(5, 6, "five")]})
    assert read(with_texts=False) == DIALOGUE
    assert [*read(tiers="notes, Ann").values()] == [DIALOGUE["a#0001"], ("notes", "five", 5, 6)]
    assert read(with_texts=False, tiers="Ann") == {"a": ("Ann", "one two")}
    with pytest.raises(KaldiMllrError, match="its tiers are Ann, Bo Li, notes"):
        read(tiers="Cy")


def test_one_tier_name_throughout_does_not_join_two_folders():
    put({"x/a.wav": None, "y/b.wav": None})
    grid("x/a", Mary=ANN), grid("y/b", Mary=ANN)
    assert [speaker for speaker, *_ in read().values()] == ["x", "y"]


@pytest.mark.parametrize("first, second", [(0, 1), (1, 0), (1, 1), (2, 0)])
def test_a_speakers_channel_is_the_one_with_the_speech(first, second):
    sound = np.zeros((10 * RATE, max(first, 1) + 1))
    for channel, (start, end, _) in ((first, *ANN), (second, *BO)):
        part = slice(int(start * RATE), int(end * RATE))
        sound[part] += 0.2 * NOISE[part, None]
        sound[part, channel] += NOISE[part]
    sound[:, 0] += 0.3 * np.sin(np.arange(len(sound)) * 2 * np.pi / 100) * (first == second)
    put({"a.wav": sound})
    grid(Ann=ANN, Bo=BO)
    assert [clip.channel for clip in AudioCorpus("in").clips.values()] == [first, second]
    assert AudioCorpus("in", AudioOptions(tiers="Bo")).clips["a"].channel == second
    assert list(unused(tiers="Ann,bo")) == ['"bo" of --tiers']


def test_our_own_results_in_the_folder_are_no_transcripts():
    put(
        {
            "a.wav": None,
            "all.txt": "a one",
            "out/text": "a two",
            "out/sources.txt": "",
            "out/details.jsonl": "",
        }
    )
    assert read() == {"a": ("in", "one")} and not unused()


@pytest.mark.parametrize("other", [[(0.5, 2, "un deux"), (2.5, 4, "trois")], [(0, 9, "school")]])
def test_a_tier_that_may_describe_another_is_asked_about(other):
    put({"a.wav": None})
    grid(Ann=ANN + BO, Other=other)
    with pytest.raises(KaldiMllrError, match=r"--tiers=Ann,Other or --tiers=Ann$"):
        read()
    assert len(read(tiers="Ann")) == 2 < len(read(tiers="Ann,Other"))


def srt(*cues):
    """Each is a start in seconds and a text, and lasts one second."""
    return "".join(f"1\n00:00:{t:02},000 --> 00:00:{t + 1:02},000\n{text}\n\n" for t, text in cues)


@pytest.mark.parametrize(
    "texts, said",
    [
        (["one", "one\ntwo", "two\nthree", "three"], "one two three"),
        (["one", "one two", "one two three", "four"], "one two three four"),
        (
            ["<u>one</u> two", "one <u>two</u>", "<u>six</u> four", "six <u>four</u>"],
            "one two six four",
        ),
        (["one", "no", "no", "two", "three"], "one no no two three"),
        (["no", "no", "no"], "no no no"),
    ],
)
def test_lines_that_are_shown_again_are_read_once(texts, said):
    put({"a.wav": None, "a.srt": srt(*enumerate(texts))})
    assert read() == {"a": ("in", said)}


def test_a_long_gap_parts_two_passages():
    put({"a.wav": np.tile(NOISE, 6), "a.srt": srt((15, "one"), (17, "two"), (26, "three"))})
    assert [*read().values()] == [("in", "one two", 5, 22), ("in", "three", 22, 37)]


@pytest.mark.parametrize(
    "form",
    [
        "{}: ",
        "[{}]: ",
        "[{}:] ",
        "({}): ",
        ">> {}: ",
        "- {}: ",
        "**{}:** ",
        "{} (00:12): ",
        "[0:12] {}: ",
    ],
)
def test_a_label_names_the_speaker_however_it_is_written(form):
    turns = [("Ann", "one\ntwo"), ("Bo Li", "three"), ("Ann", "four")]
    put({"a.wav": None, "a.txt": "\n".join(form.format(name) + text for name, text in turns)})
    assert [*read().values()] == [("Ann", "one two"), ("Bo_Li", "three"), ("Ann", "four")]
    assert read(with_texts=False) == PASSAGE


@pytest.mark.parametrize("other", ["ZOÉ", "zoé", "Zoe\u0301", "Zoé."])
def test_a_speaker_is_one_however_the_name_is_typed(other):
    put(
        {
            "a.wav": None,
            "a.csv": f"speaker,start,end,text\nZoé,0,2.0,a\nBo,2,4.0,b\n{other},4,6.0,c",
        }
    )
    assert [entry[0] for entry in read().values()] == ["Zoé", "Bo", "Zoé"]


@pytest.mark.parametrize(
    "prose, said",
    [
        ("He said: go\nShe said: stay", "He said: go She said: stay"),
        ("Mind this.\nWarning: hot", "Mind this. Warning: hot"),
        ("Warning: hot", "(Warning) hot"),
        ("At 10:30 we go", "At 10:30 we go"),
    ],
)
def test_prose_before_a_colon_keeps_its_words(prose, said):
    put({"a.wav": None, "a.txt": prose})
    assert read() == {"a": ("in", said)}


def test_webvtt_is_read_by_its_specification():
    cues = (
        "WEBVTT - a talk\n\nSTYLE\n::cue { color: red }\n\n00:00.500\t-->\t00:02.000\tline:0\n"
        "<v.a.b Ann &amp; Co>one <ruby>two<rt>2</rt></ruby></v><v Bo>three\n"
        "0100:00:00.000-->0100:00:01.000\n<v Bo>&lt;four&gt;\n\nNOTE five\nsix\n"
    )
    put({"a.wav": None, "a.vtt": cues})
    said = [("Ann_&_Co", "one two"), ("Bo", "three"), ("Bo", "<four>")]
    assert [entry[:2] for entry in read().values()] == said
    put({"a.vtt": cues.replace("00:02.000", "soon")})
    with pytest.raises(KaldiMllrError, match='"soon" is no time'):
        read()


@pytest.mark.parametrize("channels, expected", [(2, [1, 0]), (1, [-1, -1])])
def test_an_stm_names_its_channels(channels, expected):
    lines = (
        "a B Ann 0 2 <o> { one / won } two\na A Bo 2.5 4 <unk> three\n"
        "a A gap 4 9 <o,,unknown> ignore_time_segment_in_scoring"
    )
    put({"a.wav": np.column_stack([NOISE] * channels), "all.stm": lines})
    assert [*read().values()] == [("Ann", "one two", 0, 2), ("Bo", "<unk> three", 2.5, 4)]
    assert [clip.channel for clip in AudioCorpus("in").clips.values()] == expected


@pytest.mark.parametrize(
    "lines",
    ["a|one two|un deux", "a,one two,Mary Ann", "file\ttext\tsentence\na\tone two\tun deux"],
)
def test_two_columns_that_could_be_the_words_are_asked_about(lines):
    put({"a.wav": None, "list.csv": lines})
    assert "--columns" in (why := unused()["in/list.csv"]) and '"one two"' in why
    assert read(columns="file,text,-") == {"a": ("in", "one two")}


def test_whole_numbers_count_the_only_unit_that_fits():
    put({"a.wav": None, "a.txt": "500\t2000\tone two\n2500\t4000\tthree four"})
    assert read() == TWO
    put({"a.txt": "1000\t4000\tone\n5000\t9000\ttwo"})
    with pytest.raises(KaldiMllrError, match=r"9 s with --time-unit=ms, or 0.5625 s"):
        read()
    assert [entry[2] for entry in read(time_unit="samples").values()] == [0.062, 0.312]
