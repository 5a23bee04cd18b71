"""Fits the weights of the confidences in kaldi_mllr/audio/align/confidence.py, and prints them.

python benchmarks/fit_confidence.py aligned <model-dir> <lexicon> <timit-dir>
python benchmarks/fit_confidence.py decoded <model-dir> <graph-dir> <data-dir>

"aligned" learns whether a word starts within 50 ms of TIMIT's verified time. It aligns each
speaker's sentences as they are, in noise, and as one recording with a flawed transcript.
"decoded" learns whether a word is right, from a data folder with transcripts.
Each speaker is also scored with weights from the other speakers alone.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import csv
import logging
import sys
import tempfile
from pathlib import Path
from unittest import mock

import kaldialign
import numpy as np
import scipy.optimize
import scipy.special
import soundfile

import kaldi_mllr as km
from kaldi_mllr.audio.align import confidence
from kaldi_mllr.cli.main import main
from kaldi_mllr.kaldi.text import read_lists

RATE, TOLERANCE = 16000, 0.05
# The features of every word since they were last taken.
SEEN = []


def noted(features, *_):
    SEEN.extend(features)
    # The row's number stands in for its confidence, and so leads back to its features.
    return list(range(len(SEEN) - len(features), len(SEEN)))


def sentences_of(folder):
    """Each one's samples, and its words with their starts."""
    for path in sorted(p for p in folder.iterdir() if p.suffix.lower() == ".wrd"):
        lines = map(str.split, path.read_text().splitlines())
        audio = path.with_suffix(".wav" if path.suffix.islower() else ".WAV")
        yield soundfile.read(audio)[0], [(word, int(start) / RATE) for start, _, word in lines]


def flawed(sentences, rng):
    """As one recording. A sentence and some words are left out, and some words are added."""
    starts = np.cumsum([0, *(len(samples) / RATE for samples, _ in sentences)])
    missing, words = rng.integers(len(sentences)), []
    vocabulary = [word for _, said in sentences for word, _ in said]
    for number, (_, said) in enumerate(sentences):
        for word, start in said if number != missing else []:
            words += [(word, starts[number] + start)] * (rng.random() > 0.05)
            words += [(rng.choice(vocabulary), np.inf)] * (rng.random() < 0.05)
    return [(np.concatenate([samples for samples, _ in sentences]), words)]


def aligned(model, lexicon, timit):
    """Each word's speaker and condition, its features, and whether it is right."""
    usual, exact = (km.Aligner(model, lexicon, exact_transcripts=e) for e in (False, True))
    rng = np.random.default_rng(0)
    for folder in sorted({path.parent for path in Path(timit).rglob("*.[wW][rR][dD]")}):
        clean = list(sentences_of(folder))
        noisy = [(x + rng.normal(0, 0.2 * x.std(), len(x)), said) for x, said in clean]
        sloppy = flawed(clean, rng)
        for name, aligner, speech in [
            ("clean", usual, clean),
            ("noisy", usual, noisy),
            ("flawed", usual, sloppy),
            ("flawed, taken as exact", exact, sloppy),
        ]:
            texts = [" ".join(word for word, _ in said) for _, said in speech]
            timed = aligner.align_speaker([samples for samples, _ in speech], texts, RATE)
            for transcript, (_, said) in zip(timed, speech, strict=True):
                rows = [row for row in transcript.rows if row.written]
                for row, (_, start) in zip(rows, said, strict=True):
                    if row.start is not None:
                        is_right = abs(row.start - start) <= TOLERANCE
                        yield folder.name, name, SEEN[int(row.confidence)], is_right


def decoded(model, graph, data):
    truth, said = read_lists(Path(data, "text")), {}
    with tempfile.TemporaryDirectory() as out:
        if main(
            [
                "decode",
                "--quiet",
                "--baseline=false",
                "--num-threads=1",
                model,
                data,
                graph,
                f"{out}/out",
            ]
        ):
            sys.exit(1)
        with open(f"{out}/out/words.csv", encoding="utf-8", newline="") as file:
            for row in csv.DictReader(file):
                said.setdefault(row["recording"], []).append(row)
    for key, rows in said.items():
        pairs = kaldialign.align(truth[key], [row["word"] for row in rows], "*")
        for row, (true, word) in zip(rows, (p for p in pairs if p[1] != "*"), strict=True):
            yield row["speaker"], "all", SEEN[int(float(row["confidence"]))], true == word


def fit(features, are_right):
    """Logistic regression, with a weak prior that holds a rare feature's weight near 0."""

    def cost(weights):
        odds = features @ weights
        value = np.logaddexp(0, odds).sum() - odds @ are_right + weights[1:] @ weights[1:] / 2
        slope = (scipy.special.expit(odds) - are_right) @ features + np.append(0, weights[1:])
        return value, slope

    return scipy.optimize.minimize(cost, np.zeros(features.shape[1]), jac=True).x


logging.disable(logging.WARNING)
with (
    mock.patch.object(confidence, "_logistic", noted),
    mock.patch.object(confidence, "GUESS_CONFIDENCE", np.inf),
):
    words = list({"aligned": aligned, "decoded": decoded}[sys.argv[1]](*sys.argv[2:]))
speakers, conditions, features, are_right = map(np.array, zip(*words, strict=True))
odds = np.zeros(len(words))
for speaker in set(speakers):
    others = speakers != speaker
    odds[~others] = features[~others] @ fit(features[others], are_right[others])
for condition in dict.fromkeys(conditions):
    order = np.argsort(odds[conditions == condition])
    wrong = ~are_right[conditions == condition][order]
    caught = wrong[: len(wrong) // 10].sum()
    print(f"{condition}: the least confident tenth has {caught} of the {wrong.sum()} wrong words")
print(fit(features, are_right).round(2).tolist())
