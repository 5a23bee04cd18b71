"""Cross-validation: for each fold of a speaker's speech, an adaptation that has not seen it.

A model adapted on an utterance's own hypothesis learns that hypothesis, mistakes included.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

from ..speaker.adaptation import Adaptation
from ..speaker.data import SpeakerData
from ..speaker.folds import FoldedSpeech, Folds
from .method import Estimator


@runtime_checkable
class SharesWork(Protocol):
    """An estimator that has a quicker way than being called for each fold."""

    def held_out(self, speech: SpeakerData, folds: Folds) -> Iterator[Adaptation]: ...


def held_out(estimate: Estimator, speech: SpeakerData, folds: Folds) -> Iterator[Adaptation]:
    """The adaptation from all the speech, and then that without each fold in turn.

    Where the other folds alone are too little to adapt on, the fold gets the first.
    """
    folded = FoldedSpeech(speech, folds)
    yield (whole := estimate(folded.whole))
    for rest in folded.without_each():
        adaptation = estimate(rest)
        yield whole if adaptation.is_identity else adaptation
