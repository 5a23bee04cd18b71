"""One stretch of a speaker's audio does not spoil the rest."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import table

import kaldi_mllr as km
from kaldi_mllr.adapt import sample
from kaldi_mllr.adapt.model import OpenedModel
from kaldi_mllr.adapt.one_pass import PassAdapter
from kaldi_mllr.adapt.scores import SpeakerScores
from kaldi_mllr.audio.corpus.reader import AudioReader
from kaldi_mllr.base.spool import Spool
from kaldi_mllr.estimators.options import Options
from kaldi_mllr.estimators.utterance import Utterance
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.matrix import MATRICES, write_array
from kaldi_mllr.kaldi.tables import table_writer
from kaldi_mllr.kaldi.text import read_keyed

ODD = [f"f2-0{number}" for number in range(4)]


@pytest.fixture
def two_microphones(work):
    """One speaker, whose first utterances are a low voice's, with another cepstral mean."""
    ours, theirs = (table(f"data/{name}/feats.ark", MATRICES) for name in ("test", "train"))
    said, low = read_keyed("data/test/text"), read_keyed("data/train/text")
    feats = {key: x for key, x in ours.items() if key.startswith("f2")}
    mean = np.vstack([*feats.values()]).mean(axis=0)
    for key, other in zip(ODD, theirs, strict=False):
        feats[key], said[key] = theirs[other] - theirs[other].mean(axis=0) + mean, low[other]
    Path("d").mkdir()
    with table_writer("ark,scp:d/feats.ark,d/feats.scp", write_array) as put:
        for key, x in feats.items():
            put(key, x)
    Path("d/spk2utt").write_text(" ".join(["f2", *feats]))
    Path("d/text").write_text("".join(f"{key} {said[key]}\n" for key in feats))
    return said


def test_aligning_gives_other_recordings_a_transform_of_their_own(two_microphones, cli):
    cli("align", "exp/tri1", "d", "data/lang", "out", "--passes=3")
    cli("align", "exp/tri1", "d", "data/lang", "plain", "--passes=0")
    adapted, plain = (read_keyed(f"{name}/fit.txt") for name in ("out", "plain"))
    assert sum(float(adapted[key]) - float(plain[key]) for key in ODD) < 0.5


def test_decoding_scores_them_no_worse_than_unadapted(two_microphones, cli):
    cli("align", "exp/tri1", "d", "data/lang", "out")
    model = OpenedModel(exp := ExpDir("exp/tri1"), Options(space="feature"))
    with AudioReader(exp, "d", "out") as source:
        source.is_transformed = False
        speech = source.speaker("f2").utterances
    whole, scores = PassAdapter(model).scores(speech)
    assert whole.details["set_apart"] == len(ODD)
    for number, each in zip(range(len(ODD)), speech, strict=False):
        own = (np.arange(len(each.features)), exp.model.transitions.pdf_of[each.posteriors.ids])
        shared = SpeakerScores.of(exp.model.gmms, whole.feature_transform)
        apart, together = (
            np.vstack([*s.blocks(number, each.features)])[own] for s in (scores, shared)
        )
        assert apart.mean() > together.mean() + 1


def sampled(lengths):
    speech = Spool(Utterance(np.zeros((n, 1)), None, key=at) for at, n in enumerate(lengths))
    return [utterance.key for utterance in sample.of(speech)]


def test_the_first_transform_comes_from_all_over_the_recordings():
    chosen = sampled(np.tile([900, 300], 50))
    assert len(chosen) == 5 and chosen[0] < 20 and chosen[-1] >= 80


def test_digital_silence_moves_neither_the_words_nor_the_cepstral_mean(work):
    samples, rate = soundfile.read("recordings/f2/f2-12.flac")
    samples += np.random.default_rng(0).normal(0, 100 / 32768, len(samples))
    Path("conf/mfcc.conf").write_text(Path("conf/mfcc.conf").read_text() + "--dither=0\n")
    padded, frames = np.pad(samples, 200 * 220), slice(210, -210)
    pipeline, aligner = km.FeaturePipeline("exp/tri1"), km.Aligner("exp/tri1", "lexicon.txt")
    difference = pipeline.features(padded, rate)[frames] - pipeline.features(samples, rate)[10:-10]
    assert np.abs(difference).max() < 1 and pipeline.mfcc(padded, rate).min() < -70
    text = Path("recordings/f2/f2-12.txt").read_text()
    plain, moved = (
        [w.start for w in aligner.align(x, text, rate).words] for x in (samples, padded)
    )
    assert np.subtract(moved, plain) == pytest.approx(200 * 220 / rate, abs=0.05)
