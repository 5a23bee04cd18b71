"""Dealing a speaker's speech into folds, so that each can be scored by a model of the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.spool import Spool
from ..gmm.stats import NEGLIGIBLE_COUNT, Stats
from .context import ModelContext
from .speech import SpeakerData
from .utterance import Utterance

# Utterances are cut only until there are about this many pieces, since both sides of a cut
# share their words' mistakes.
MIN_PIECES = 8
# Frames: a piece is no shorter than a word or two.
MIN_PIECE_LENGTH = 80


class Piece(NamedTuple):
    """The frames of an utterance from ``start`` up to ``stop``, and their fold."""

    start: int
    stop: int
    fold: int


def _cuts(context: ModelContext, utterance: Utterance, count: int) -> list[int]:
    """The edges of ``count`` pieces of about one length, in pauses where there are any."""
    post, length = utterance.posteriors, len(utterance.features)
    if count == 1:
        return [0, length]
    pause = np.bincount(post.frames, post.weights * context.is_silence(post), length)
    edges, reach = [0], length // count // 3
    for number in range(1, count):
        near = np.arange(-reach, reach + 1) + number * length // count
        edges.append(int(near[np.argmax(pause[near] - np.abs(near - near.mean()) / length)]))
    return [*edges, length]


@dataclass(frozen=True, eq=False)
class Folds:
    """``pieces`` has a list for each utterance; they go to the ``count`` folds in turn."""

    pieces: list[list[Piece]]
    count: int

    @staticmethod
    def of(speech: SpeakerData, maximum: int) -> Folds:
        length = max(speech.num_frames / min(MIN_PIECES, maximum), MIN_PIECE_LENGTH)
        pieces, dealt = [], 0
        for utterance in speech.utterances:
            count = max(1, round(len(utterance.features) / length))
            spans = pairwise(_cuts(speech.context, utterance, count))
            pieces.append([Piece(*span, n % maximum) for n, span in enumerate(spans, dealt)])
            dealt += count
        return Folds(pieces, min(dealt, maximum))


class FoldedSpeech:
    """A speaker's speech with each fold's statistics, ``parts``, from one pass over the frames."""

    def __init__(self, speech: SpeakerData, folds: Folds) -> None:
        cut = (
            utterance if len(pieces) == 1 else utterance.part(piece.start, piece.stop)
            for utterance, pieces in zip(speech.utterances, folds.pieces, strict=True)
            for piece in pieces
        )
        self._fold_of = np.array([piece.fold for pieces in folds.pieces for piece in pieces])
        is_cut = len(self._fold_of) > len(folds.pieces)
        self._speech = replace(speech, utterances=Spool(cut)) if is_cut else speech
        self.parts = Spool(self._fold_stats(folds.count))

    def _fold_stats(self, count: int) -> Iterator[Stats]:
        for fold in range(count):
            stats = replace(self._select(self._fold_of == fold), accumulated=None).stats
            stats = stats.take(stats.count > NEGLIGIBLE_COUNT)
            yield Stats(stats.index, stats.moments.astype(np.float32, copy=False))

    def _select(self, chosen: Array) -> SpeakerData:
        pieces = self._speech.utterances.select(np.flatnonzero(chosen).tolist())
        return replace(self._speech, utterances=pieces)

    @cached_property
    def whole(self) -> SpeakerData:
        speech = self._speech
        parts = chain([speech.past_stats], self.parts)
        return speech.with_stats(Stats.total(parts, speech.context.gmms))

    def without(self, fold: int) -> SpeakerData:
        """All other speech. Its statistics cost one subtraction."""
        part = self.parts[fold]
        return self._select(self._fold_of != fold).with_stats(self.whole.stats - part)
