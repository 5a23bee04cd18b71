"""A speaker's log-likelihoods, each stretch of speech under the model that is right for it."""

from __future__ import annotations

from collections.abc import Iterator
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
    """

    scorers: list[PdfScorer]
    folds: Folds | None = None
    feature_transform: Array | None = None

    @staticmethod
    def of(gmms: Gmms, feature_transform: Array | None = None) -> SpeakerScores:
        return SpeakerScores([PdfScorer(gmms)], None, feature_transform)

    def blocks(self, number: int, features: Array) -> Iterator[Array]:
        """The rows of the (frames, pdfs) matrix of the speaker's utterance with this number."""
        features = Adaptation(feature_transform=self.feature_transform).features(features)
        pieces = self.folds.pieces[number] if self.folds else [(0, len(features), 0)]
        for start, stop, fold in pieces:
            for at in range(start, stop, _BLOCK_FRAMES):
                yield self.scorers[fold](features[at : min(at + _BLOCK_FRAMES, stop)])
