"""Dealing speech into folds, and their statistics by subtraction."""

import numpy as np
import pytest
from support import draw, speech_of, toy_context

from kaldi_mllr.estimators.folds import FoldedSpeech, Folds

CONTEXT = toy_context()


def pairs_of(*lengths):
    return [draw(CONTEXT.gmms, length, seed) for seed, length in enumerate(lengths)]


@pytest.mark.parametrize(
    "lengths, count", [([50], 1), ([2000], 8), ([300, 300], 8), ([100] * 9, 9), ([60] * 40, 16)]
)
def test_every_frame_is_in_one_fold(lengths, count):
    folds = Folds.of(speech_of(CONTEXT, *pairs_of(*lengths)), 16)
    assert folds.count == count
    assert {piece.fold for pieces in folds.pieces for piece in pieces} == set(range(count))
    for length, pieces in zip(lengths, folds.pieces, strict=True):
        assert [t for piece in pieces for t in range(piece.start, piece.stop)] == [*range(length)]


def test_subtracting_a_fold_leaves_the_statistics_of_the_others():
    pairs = pairs_of(700, 90, 400)
    speech = speech_of(CONTEXT, *pairs)
    folds = Folds.of(speech, 4)
    for fold, rest in enumerate(map(FoldedSpeech(speech, folds).without, range(folds.count))):
        others = [
            (features[piece.start : piece.stop], alignment[piece.start : piece.stop])
            for (features, alignment), pieces in zip(pairs, folds.pieces, strict=True)
            for piece in pieces
            if piece.fold != fold
        ]
        dense = np.zeros((2, CONTEXT.gmms.num_gaussians, 9))
        for side, stats in zip(dense, (rest.stats, speech_of(CONTEXT, *others).stats), strict=True):
            side[stats.index] = stats.moments
        np.testing.assert_allclose(*dense, atol=0.02)
