"""A speaker's log-likelihoods, each stretch of speech under the model that is right for it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ..acoustic.likelihood import PdfScorer
from ..acoustic.model import Gmms
from ..base.arrays import Array
from .adaptation import Adaptation
from .folds import Folds

# Frames scored at a time, so that a long recording takes no more memory than a short one.
_BLOCK_FRAMES = 256


@dataclass(frozen=True, eq=False)
class SpeakerScores:
    """``scorers`` has one entry for each of ``folds``, or without folds one for all the speech.

    Features go through ``feature_transform`` first. Its log-determinant is left out, as in Kaldi.
    Instead, ``parts`` can give each utterance other scores, and its number in those.
    """

    scorers: list[PdfScorer]
    folds: Folds | None = None
    feature_transform: Array | None = None
    parts: Mapping[int, tuple[SpeakerScores, int]] | None = None

    @staticmethod
    def of(gmms: Gmms, feature_transform: Array | None = None) -> SpeakerScores:
        return SpeakerScores([PdfScorer(gmms)], None, feature_transform)

    def joined(self, own: list[int], other: SpeakerScores, others: list[int]) -> SpeakerScores:
        """These for the utterances with the numbers ``own``, and ``other`` for the ``others``."""
        sides = ((self, own), (other, others))
        return SpeakerScores([], parts={n: (s, at) for s, ns in sides for at, n in enumerate(ns)})

    def blocks(self, number: int, features: Array) -> Iterator[Array]:
        """The rows of the (frames, pdfs) matrix of the speaker's utterance with this number."""
        if self.parts:
            scores, number = self.parts[number]
            yield from scores.blocks(number, features)
            return
        features = Adaptation(feature_transform=self.feature_transform).features(features)
        pieces = self.folds.pieces[number] if self.folds else [(0, len(features), 0)]
        for start, stop, fold in pieces:
            for at in range(start, stop, _BLOCK_FRAMES):
                yield self.scorers[fold](features[at : min(at + _BLOCK_FRAMES, stop)])
