"""A speaker's log-likelihoods, each stretch of speech under the model that is right for it."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, slices
from ..base.spool import Spool
from ..estimators.adaptation import Adaptation
from ..estimators.folds import Folds, Piece
from ..estimators.utterance import Utterance
from ..gmm.likelihood import PdfScorer, heavy_tailed_scores
from ..gmm.model import Gmms
from ..gmm.posteriors import Posteriors

# Frames scored at a time, so that a long recording takes no more memory than a short one.
_BLOCK_FRAMES = 256
# For an arc whose posterior was too small to be written.
_PRUNED_SCORE = -1000.0
# Folds take turns, so their scorers are kept, up to this size in all. The others are made again.
KEPT_BYTES = 100 << 20
_WHOLE = [Piece(0, sys.maxsize, 0)]

# Makes a fold's GMMs. If it is given pdfs, it may leave all others without Gaussians.
FoldGmms = Callable[[int, Array | None], Gmms]


class _Model(NamedTuple):
    """Features go through the transform first. Its log-determinant is left out, as in Kaldi."""

    gmms: Callable[[Array | None], Gmms]
    feature_transform: Array | None

    def features(self, features: Array) -> Array:
        return Adaptation(feature_transform=self.feature_transform).features(features)


def _rows(cells: Posteriors, scores: Array, num_pdfs: int) -> Iterator[Array]:
    for frames in slices(cells.num_frames, _BLOCK_FRAMES):
        block = np.full((frames.stop - frames.start, num_pdfs), _PRUNED_SCORE, np.float32)
        inside = slice(*cells.frames.searchsorted([frames.start, frames.stop]))
        block[cells.frames[inside] - frames.start, cells.ids[inside]] = scores[inside]
        yield block


@dataclass(frozen=True, eq=False)
class SpeakerScores:
    """``pieces`` says, by an utterance's number, which of ``models`` scores each stretch of it.

    An utterance that is not there goes to the first. A model is made only when its turn comes.
    """

    models: list[_Model]
    pieces: Mapping[int, list[Piece]] = field(default_factory=dict)
    _scorers: dict[int, PdfScorer] = field(default_factory=dict, init=False)

    @staticmethod
    def of(gmms: Gmms, feature_transform: Array | None = None) -> SpeakerScores:
        return SpeakerScores([_Model(lambda _: gmms, feature_transform)])

    @staticmethod
    def by_fold(gmms: FoldGmms, folds: Folds, feature_transform: Array | None) -> SpeakerScores:
        models = [_Model(partial(gmms, fold), feature_transform) for fold in range(folds.count)]
        return SpeakerScores(models, dict(enumerate(folds.pieces)))

    def _pieces(self, number: int) -> list[Piece]:
        return self.pieces.get(number, _WHOLE)

    @staticmethod
    def joined(groups: list[tuple[list[int], SpeakerScores]]) -> SpeakerScores:
        """Each group has the numbers of some utterances, and the scores that were made for them."""
        models, pieces = list[_Model](), {}
        for numbers, scores in groups:
            for at, number in enumerate(numbers):
                pieces[number] = [p._replace(fold=p.fold + len(models)) for p in scores._pieces(at)]
            models += scores.models
        return SpeakerScores(models, pieces)

    def quickest_order(self, count: int) -> list[int]:
        """Of so many utterances: that in which each model is needed for one run of them."""
        return sorted(range(count), key=lambda number: self._pieces(number)[0].fold)

    def _scorer(self, fold: int) -> PdfScorer:
        if fold not in self._scorers:
            if sum(scorer.nbytes for scorer in self._scorers.values()) > KEPT_BYTES:
                self._scorers.popitem()
            self._scorers[fold] = PdfScorer(self.models[fold].gmms(None))
        return self._scorers[fold]

    def blocks(self, number: int, features: Array, rough: bool = False) -> Iterator[Array]:
        """The rows of the (frames, pdfs) matrix of the speaker's utterance with this number."""
        for start, stop, fold in self._pieces(number):
            moved = self.models[fold].features(features[start:stop])
            for frames in slices(len(moved), _BLOCK_FRAMES):
                yield self._scorer(fold)(moved[frames], rough)

    def lattice_blocks(
        self, utterances: Spool[Utterance], num_pdfs: int
    ) -> Iterator[Iterator[Array]]:
        """The same for each utterance in turn, with only its ``lattice_pdfs`` filled in.

        That leaves time for heavy tails, and each model is made once, for the pdfs that it needs.
        """
        lattices = [utterance.lattice_pdfs for utterance in utterances if utterance.lattice_pdfs]
        scores = [np.empty(len(cells.ids), np.float32) for cells in lattices]
        stretches = defaultdict(list)
        for number, cells in enumerate(lattices):
            for start, stop, fold in self._pieces(number):
                stretches[fold].append((number, slice(*cells.frames.searchsorted([start, stop]))))
        for fold, parts in stretches.items():
            is_needed = np.zeros(num_pdfs, bool)
            for number, inside in parts:
                is_needed[lattices[number].ids[inside]] = True
            gmms = self.models[fold].gmms(np.flatnonzero(is_needed))
            for number, inside in parts:
                (utterance,), cells = utterances.select([number]), lattices[number]
                features = self.models[fold].features(utterance.features[cells.frames[inside]])
                scores[number][inside] = heavy_tailed_scores(gmms, features, cells.ids[inside])
        return (_rows(*pair, num_pdfs) for pair in zip(lattices, scores, strict=True))
