"""Cross-validation: for each fold of a speaker's speech, an adaptation that has not seen it.

A model adapted on an utterance's own hypothesis learns that hypothesis, mistakes included.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from ..base.arrays import Array
from .adaptation import Adaptation
from .folds import FoldedSpeech, Folds
from .method import Estimator
from .speech import SpeakerData


class HeldOut(NamedTuple):
    """``whole`` is from all the speech. ``without`` estimates the adaptation without a fold, when
    it is called. If it is given pdfs too, the result need hold for those alone."""

    whole: Adaptation
    without: Callable[[int, Array | None], Adaptation]


@runtime_checkable
class SharesWork(Protocol):
    """An estimator that has a quicker way than being called for each fold."""

    def held_out(self, speech: SpeakerData, folds: Folds) -> HeldOut: ...


def held_out(estimate: Estimator, speech: SpeakerData, folds: Folds) -> HeldOut:
    """Where the other folds alone are too little to adapt on, the fold gets the whole's."""
    folded = FoldedSpeech(speech, folds)
    whole = estimate(folded.whole)

    kept: dict[int, Adaptation] = {}

    def without(fold: int, _pdfs: Array | None) -> Adaptation:
        adaptation = kept.get(fold) or estimate(folded.without(fold))
        # Transforms are small, but each fold's own Gaussians are a whole model.
        if adaptation.refined is None:
            kept[fold] = adaptation
        return whole if adaptation.is_identity else adaptation

    return HeldOut(whole, without)
