"""A speaker's log-likelihoods, each stretch of speech under the model that is right for it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..acoustic.likelihood import PdfScorer, heavy_tailed_scores
from ..acoustic.model import Gmms
from ..acoustic.posteriors import Posteriors
from ..base.arrays import Array
from .adaptation import Adaptation
from .folds import Folds

# Frames scored at a time, so that a long recording takes no more memory than a short one.
_BLOCK_FRAMES = 256
# For an arc whose posterior was too small to be written.
_ELSEWHERE = -1000.0


def _in_cells(gmms: Gmms, block: Array, cells: Posteriors, start: int) -> Array:
    scores = np.full((len(block), gmms.num_pdfs), _ELSEWHERE, np.float32)
    own = slice(*cells.frames.searchsorted([start, start + len(block)]))
    if len(frames := cells.frames[own] - start):
        scores[frames, cells.ids[own]] = heavy_tailed_scores(gmms, block[frames], cells.ids[own])
    return scores


@dataclass(frozen=True, eq=False)
class SpeakerScores:
    """``gmms`` has one entry for each of ``folds``, or without folds one for all the speech.

    Features go through ``feature_transform`` first. Its log-determinant is left out, as in Kaldi.
    Instead, ``parts`` can give each utterance other scores, and its number in those.
    """

    gmms: list[Gmms]
    folds: Folds | None = None
    feature_transform: Array | None = None
    parts: Mapping[int, tuple[SpeakerScores, int]] | None = None

    @staticmethod
    def of(gmms: Gmms, feature_transform: Array | None = None) -> SpeakerScores:
        return SpeakerScores([gmms], None, feature_transform)

    def joined(self, own: list[int], other: SpeakerScores, others: list[int]) -> SpeakerScores:
        """These for the utterances with the numbers ``own``, and ``other`` for the ``others``."""
        sides = ((self, own), (other, others))
        return SpeakerScores([], parts={n: (s, at) for s, ns in sides for at, n in enumerate(ns)})

    @cached_property
    def scorers(self) -> list[PdfScorer]:
        return [PdfScorer(gmms) for gmms in self.gmms]

    def blocks(
        self, number: int, features: Array, cells: Posteriors | None = None
    ) -> Iterator[Array]:
        """The rows of the (frames, pdfs) matrix of the speaker's utterance with this number.

        For rescoring, only a lattice's ``cells`` are filled in, which leaves time for heavy tails.
        """
        if self.parts:
            scores, number = self.parts[number]
            yield from scores.blocks(number, features, cells)
            return
        features = Adaptation(feature_transform=self.feature_transform).features(features)
        pieces = self.folds.pieces[number] if self.folds else [(0, len(features), 0)]
        for start, stop, fold in pieces:
            for at in range(start, stop, _BLOCK_FRAMES):
                block = features[at : min(at + _BLOCK_FRAMES, stop)]
                yield (
                    _in_cells(self.gmms[fold], block, cells, at)
                    if cells
                    else self.scorers[fold](block)
                )
