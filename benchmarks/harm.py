"""Does the default do harm on speech that cannot teach it? Word error rates beside the unadapted.

python benchmarks/harm.py <recipe-dir> <model> <data> [<case>...]

<data> has adapt_order and test_utts. The cases are listed at the end; by default all run.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import logging
import sys
from collections import Counter
from pathlib import Path

import numpy as np

import kaldi_mllr as km
from kaldi_mllr.adapt.scores import SpeakerScores
from kaldi_mllr.audio.lexicon.files import read_lang
from kaldi_mllr.audio.recognise.decoder import Decoder, DecoderOptions
from kaldi_mllr.base.pool import all_cores, ordered_map
from kaldi_mllr.base.word_errors import score
from kaldi_mllr.estimators.utterance import Utterance
from kaldi_mllr.evaluate.scoring import markdown_table
from kaldi_mllr.gmm.lexicon import phone_graph
from kaldi_mllr.kaldi.folders.checks import graph_compiler
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.folders.reader import FolderReader
from kaldi_mllr.kaldi.text import read_lists

logging.disable(logging.WARNING)
os.chdir(sys.argv[1])
EXP, DATA = ExpDir(f"exp/{sys.argv[2]}"), Path("data", sys.argv[3])
TEXT, ORDER = read_lists(DATA / "text"), read_lists(DATA / "adapt_order")
FOLDERS, LANG, COMPILER = FolderReader(EXP, DATA), read_lang("data/lang"), graph_compiler(EXP)
FEATURES = {each.key: each.features for speaker in FOLDERS for each in speaker.utterances}
SCORED = read_lists(DATA / "test_utts")
TESTS = {name: [key for key in own if key in SCORED] for name, own in FOLDERS.spk2utt.items()}
DECODER = Decoder(
    EXP.path / "graph", EXP, DecoderOptions(acoustic_scale=1 / 12, beam=13, max_active=2000)
)
ADAPTERS = [km.Adapter.from_directory(EXP.path, space=s, prior="") for s in ("model", "feature")]


def aligned(features, words):
    graph = COMPILER(phone_graph(LANG.lexicon, [LANG.words[word] for word in words])).graph
    alignment = COMPILER.aligner.align(graph, EXP.model.gmms, features)
    return [] if alignment is None else [(features, alignment)]


def true(keys):
    return [pair for key in keys for pair in aligned(FEATURES[key], TEXT[key])]


def errors(speaker, adapter, adaptation):
    scores = SpeakerScores.of(adapter.adapted_model(adaptation).gmms, adaptation.feature_transform)
    found = DECODER.decode(scores, (Utterance(FEATURES[key], None) for key in TESTS[speaker]))
    return sum(score((TEXT[key] for key in TESTS[speaker]), (h.words for h in found))["errors"])


def rates(speech_of, adapters=ADAPTERS):
    def work(speaker):
        speech = speech_of(speaker)
        return [errors(speaker, adapter, adapter.adapt(speech)) for adapter in adapters]

    words = sum(len(TEXT[key]) for own in TESTS.values() for key in own)
    return 100 * np.sum(list(ordered_map(work, TESTS, all_cores())), axis=0) / words


def pauses(speaker):
    """The speaker's own background: every frame that is aligned to silence."""
    phone_of = EXP.model.transitions.phone_of
    frames = np.vstack(
        [x[np.isin(phone_of[ali], EXP.silence_phones)] for x, ali in true(ORDER[speaker][:50])]
    )
    return np.resize(frames, (max(len(frames), 600), frames.shape[1]))


def noise(speaker):
    """White noise, through the model's own front end."""
    pipeline, rng = km.FeaturePipeline(EXP.path), np.random.default_rng(list(speaker.encode()))
    return pipeline.features(0.02 * rng.standard_normal(6 * 48000), 48000)


def said_as(features, speaker):
    """Cut to the lengths of the speaker's utterances, and given their transcripts."""
    keys, frames = ORDER[speaker][:15], np.tile(features, (20, 1))
    pieces = np.split(frames, np.cumsum([len(FEATURES[key]) for key in keys]))
    return [
        pair for key, piece in zip(keys, pieces, strict=False) for pair in aligned(piece, TEXT[key])
    ]


def wrong(speaker, count, every):
    keys, speech = ORDER[speaker][:count], []
    for number, key in enumerate(keys):
        others = (
            TEXT[other] for other in np.roll(ORDER[speaker], -number) if TEXT[other] != TEXT[key]
        )
        speech += aligned(FEATURES[key], next(others) if number % every == 0 else TEXT[key])
    return speech


def repeats():
    takes = Counter(tuple(TEXT[key]) for key in next(iter(ORDER.values())))
    if max(takes.values()) >= 10:
        for words in sorted(takes):
            yield (
                f"15 takes of {' '.join(words)}",
                lambda s, w=words: true([k for k in ORDER[s] if tuple(TEXT[k]) == w][:15]),
            )
    else:
        for n in range(3):
            yield f"sentence {n + 1}, 15 times", lambda s, n=n: true(ORDER[s][n : n + 1]) * 15


def no_speech():
    for name, source in (("silence", pauses), ("noise", noise)):
        yield f"{name} alone", lambda s, source=source: aligned(source(s), [])
        yield f"{name} with transcripts", lambda s, source=source: said_as(source(s), s)


def wrong_transcripts():
    for count in (4, 20) if len(next(iter(ORDER.values()))) >= 20 else (4,):
        yield f"{count} utterances, all right", lambda s, count=count: true(ORDER[s][:count])
        yield f"{count} utterances, a quarter wrong", lambda s, count=count: wrong(s, count, 4)
        yield f"{count} utterances, all wrong", lambda s, count=count: wrong(s, count, 1)


CASES = {"repeats": repeats, "no-speech": no_speech, "wrong": wrong_transcripts}
(unadapted,) = rates(lambda _: [], ADAPTERS[:1])
cases = (case for name in sys.argv[4:] or CASES for case in CASES[name]())
rows = [[name, *(f"{rate:.2f}" for rate in (unadapted, *rates(speech)))] for name, speech in cases]
head = ["adapted on", "unadapted WER", "WER in model space", "WER in feature space"]
print(f"## Harm, {Path.cwd().name}\n\n{markdown_table(head, rows)}\n")
