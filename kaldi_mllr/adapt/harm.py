"""Utterances that a speaker's transform does not suit, such as those of another microphone."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..acoustic.fit import own_scores
from ..acoustic.model import Gmms
from ..speaker.adaptation import Adaptation
from ..speaker.context import ModelContext
from ..speaker.utterance import Utterance

# The most that one speaker gets.
MOST_TRANSFORMS = 4
# The frames of an utterance that are looked at.
_FRAMES = 100
# A loss counts if it is this many standard errors. Neighbouring frames are alike, so it is high.
_STANDARD_ERRORS = 2.0


def is_harmed(
    context: ModelContext, utterance: Utterance, adaptation: Adaptation, unadapted: Gmms
) -> bool:
    """Whether its speech is less likely under ``adaptation`` than under the ``unadapted`` GMMs."""
    post = utterance.posteriors
    spoken = np.flatnonzero(~context.is_silence(post) & (post.weights > 0.5))
    if len(spoken := spoken[:: 1 + len(spoken) // _FRAMES]) < 10:
        return False
    features, pdfs = utterance.features[post.frames[spoken]], context.pdfs_of(post)[spoken]
    gmms = adaptation.gmms(context.gmms, context.classes)
    gains = own_scores(gmms, adaptation.features(features), pdfs) + adaptation.log_determinant
    gains -= own_scores(unadapted, features, pdfs)
    return bool(gains.mean() < -_STANDARD_ERRORS * gains.std() / np.sqrt(len(gains)))


def harmed(
    context: ModelContext, utterances: Iterable[Utterance], adaptation: Adaptation, unadapted: Gmms
) -> list[int]:
    """The positions of those that are."""
    return [n for n, u in enumerate(utterances) if is_harmed(context, u, adaptation, unadapted)]
