"""``--find-speakers`` in every front."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import table

import kaldi_mllr as km
from kaldi_mllr.audio.recognise.task import Decoding
from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.text import read_keyed, read_lists

GRAPH = "exp/tri1/graph"


@pytest.fixture
def alone(work):
    """Two speakers' utterances, each its own speaker, under names that alternate between them."""
    Path("d").mkdir()
    for name in ("feats.scp", "text"):
        high, low = (read_keyed(f"data/{part}/{name}") for part in ("test", "train"))
        both = [*[*high.items()][:15], *[*low.items()][:15]]
        rows = {f"{key[3:]}{key[:2]}": rest for key, rest in both}
        Path("d", name).write_text("".join(f"{key} {rows[key]}\n" for key in sorted(rows)))
    for name in ("utt2spk", "spk2utt"):
        Path("d", name).write_text("".join(f"{key} {key}\n" for key in sorted(rows)))
    return sorted(rows)


@pytest.fixture
def flat(work):
    """One voice's recordings, and the same played slower."""
    Path("flat").mkdir()
    for path in Path("recordings/f2").glob("*.flac"):
        for name, rate in (("high", 22050), ("low", 16000)):
            soundfile.write(f"flat/{name}{path.stem}.wav", soundfile.read(path)[0], rate)
            shutil.copy(path.with_suffix(".txt"), f"flat/{name}{path.stem}.txt")
    return sorted(Path("flat").glob("*.wav"))


def is_grouped_by_voice(folder):
    groups = read_lists(f"{folder}/spk2utt").values()
    return len(groups) <= 4 and all(len({key[2:] for key in own}) == 1 for own in groups)


def wrong(name):
    truth = read_keyed("d/text")
    return sum(read_keyed(name).get(key) != words for key, words in truth.items())


def test_decoding_wins_back_what_the_labels_would_give(alone, cli):
    assert "--find-speakers" in cli("decode", "exp/tri1", "d", GRAPH, "plain", "--passes=1").err
    assert (
        "--find-speakers" not in cli("decode", "--find-speakers", "exp/tri1", "d", GRAPH, "out").err
    )
    assert list(read_keyed("out/text")) == list(read_keyed("out/utt2spk")) == alone
    assert is_grouped_by_voice("out/grouped") and wrong("out/text") < wrong("plain/text") / 2
    assert table("out/trans.1", MATRICES).keys() == read_keyed("out/grouped/cmvn.scp").keys()


def test_a_flat_folder_of_several_voices_and_a_recording_without_speech(flat, cli):
    align = ("align", "exp/tri1", "flat", "lexicon.txt", "out")
    assert "several voices" in cli(*align).err
    assert "several voices" not in cli(*align[:2], "recordings/f2", *align[3:]).err
    cli(*align, "--find-speakers")
    groups = read_keyed("out/utt2spk")
    assert len({(key[:2], group) for key, group in groups.items()}) == len({*groups.values()}) <= 3
    soundfile.write("flat/click.wav", np.random.default_rng(0).normal(0, 0.01, 1500), 22050)
    said = cli("decode", "--find-speakers", "exp/tri1", "flat", GRAPH, "words").err
    assert "1 utterance with too little speech" in said and "click" in read_keyed("words/text")


def test_the_classes_name_each_recordings_group(flat):
    files = flat
    texts = [path.with_suffix(".txt").read_text().strip() for path in files]
    for found in (
        km.Recogniser("exp/tri1", GRAPH, find_speakers=True).decode_speaker(files),
        km.Aligner("exp/tri1", "lexicon.txt", find_speakers=True).align_speaker(files, texts),
    ):
        names = [each.speaker for each in found]
        assert len({*names[:4]}) == 1 and names[0] not in names[4:]
        assert [each.text.lower() for each in found[:4]] == texts[:4]


def test_the_scripts_leave_what_stock_scripts_need(alone, recipe):
    out = "exp/tri1/found"
    recipe(
        f"local/decode_mllr.sh --nj 3 --passes 2 --find-speakers true --space both {GRAPH} d {out}"
    )
    assert is_grouped_by_voice(f"{out}/grouped") and list(read_keyed(f"{out}/utt2spk")) == alone
    assert wrong(f"{out}/adapted.txt") < wrong(f"{out}/first_pass.txt") / 2
    recipe("local/align_mllr.sh --nj 2 --find-speakers true d data/lang exp/tri1 exp/ali")
    assert is_grouped_by_voice("exp/ali/grouped")
    recipe(
        f"steps/decode.sh --nj 2 --skip-scoring true --transform-dir exp/ali {GRAPH} "
        "exp/ali/grouped exp/tri1/stock; "
        "gunzip -c exp/tri1/stock/lat.*.gz | lattice-best-path --acoustic-scale=0.08 ark:- ark,t:- "
        f"| utils/int2sym.pl -f 2- {GRAPH}/words.txt >stock"
    )
    assert wrong("stock") < wrong(f"{out}/first_pass.txt") / 2


def test_speakers_are_grouped_again_by_the_words_of_an_adapted_pass(alone, cli, monkeypatch):
    label = Decoding._label

    def poor_at_first(self, speaker, adapted):
        labels = label(self, speaker, False)
        return labels if adapted else [replace(x, alignment=x.alignment[:0]) for x in labels]

    monkeypatch.setattr(Decoding, "_label", poor_at_first)
    cli("decode", "--find-speakers", "--passes=1", "--space=feature", "exp/tri1", "d", GRAPH, "out")
    assert is_grouped_by_voice("out/grouped")
