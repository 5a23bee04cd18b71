"""Voices drawn from known speakers are grouped back into them."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from kaldi_mllr.adapt.voices import grouping
from kaldi_mllr.adapt.voices.meter import Voice
from kaldi_mllr.base.spool import Spool

PHONES, DIM = 20, 30


def drawn(speakers, each, words=0):
    """With ``words``, an utterance is one of so many, which each speaker says in their own way."""
    rng, voices = np.random.default_rng(0), []
    for _ in range(speakers):
        offsets = rng.normal(0, 0.3, DIM) + rng.normal(0, 0.15, (PHONES, DIM))
        accents = rng.normal(0, 0.5, (words, DIM))
        for number in range(each):
            counts = rng.integers(0, 9, PHONES).astype("f4")
            if words:
                counts = 30.0 * (
                    np.isin(np.arange(PHONES) % words, [number % words, (number + 1) % words])
                )
                said = offsets + accents[number % words]
            noise = rng.normal(size=(PHONES, DIM)) * np.sqrt(counts)[:, None]
            voices.append(
                Voice(
                    counts,
                    counts[:, None] * (said if words else offsets) + noise,
                    1.0 * (counts > 0),
                )
            )
    return voices, np.repeat(np.arange(speakers), each)


def parts(labels):
    return {frozenset(np.flatnonzero(labels == label)) for label in set(labels)}


def test_the_evidence_is_that_of_the_joint_gaussian():
    rng, counts = np.random.default_rng(0), np.array([1.0, 4, 9])
    means = rng.normal(size=(3, 2))
    noise = np.diag(1 / counts)
    speaker = noise + grouping._PHONE_VARIANCE * np.eye(3) + grouping._SHARED_VARIANCE
    densities = (multivariate_normal(cov=c).logpdf(means.T).sum() for c in (speaker, noise))
    block = grouping._Block(
        [Voice(counts, counts[:, None] * means, counts)], grouping._PHONE_VARIANCE
    )
    assert block.evidence[0] == pytest.approx(next(densities) - next(densities))


@pytest.mark.parametrize(
    "speakers, each, block", [(1, 40, 400), (2, 10, 400), (12, 8, 400), (30, 10, 50)]
)
def test_the_speakers_come_back_in_any_order(speakers, each, block, monkeypatch):
    monkeypatch.setattr(grouping, "_BLOCK", block)
    voices, truth = drawn(speakers, each)
    found = grouping.group_voices(Spool(voices))
    assert parts(found.groups) == parts(truth) and found.is_clear == (speakers > 1)
    order = np.random.default_rng(1).permutation(len(voices))
    again = grouping.group_voices(Spool(voices[n] for n in order)).groups
    assert np.array_equal(again, found.groups[order])


def test_no_group_is_left_with_one_word():
    found = grouping.group_voices(Spool(drawn(3, 60, words=10)[0]))
    assert found.is_unsure and all(len({n % 10 for n in part}) > 3 for part in parts(found.groups))


def test_one_speakers_utterances_may_differ_a_little():
    rng, (voices, truth) = np.random.default_rng(1), drawn(6, 10)
    moods = [rng.normal(0, 0.12, DIM) for _ in voices]
    voices = [
        Voice(v.counts, v.sums + v.counts[:, None] * m, v.occupancy)
        for v, m in zip(voices, moods, strict=True)
    ]
    assert parts(grouping.group_voices(Spool(voices)).groups) == parts(truth)
