"""Utterances that a speaker's transform does not suit, such as those of another microphone."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ..acoustic.fit import own_scores
from ..acoustic.model import Gmms
from ..base.arrays import Array, bounds_of
from ..speaker.adaptation import Adaptation
from ..speaker.context import ModelContext
from ..speaker.utterance import Utterance

# The most that one speaker gets.
MOST_TRANSFORMS = 4
# The frames of an utterance that are looked at, and the utterances that are scored in one step.
_FRAMES, _AT_ONCE = 100, 16
# A loss counts if it is this many standard errors. Neighbouring frames are alike, so it is high.
_STANDARD_ERRORS = 2.0


def _samples(
    context: ModelContext, utterances: Iterable[Utterance]
) -> Iterator[tuple[int, Array, Array]]:
    """The position, some frames of speech and their pdfs, of each utterance that has enough."""
    for number, utterance in enumerate(utterances):
        post = utterance.posteriors
        spoken = np.flatnonzero(~context.is_silence(post) & (post.weights > 0.5))
        if len(spoken := spoken[:: 1 + len(spoken) // _FRAMES]) >= 10:
            yield number, utterance.features[post.frames[spoken]], context.pdfs_of(post)[spoken]


def harmed(
    context: ModelContext, utterances: Iterable[Utterance], adaptation: Adaptation, unadapted: Gmms
) -> list[int]:
    """The positions of those whose speech is less likely under ``adaptation`` than under the
    ``unadapted`` GMMs."""
    gmms, samples = adaptation.gmms(context.gmms, context.classes), _samples(context, utterances)
    found: list[int] = []
    while some := list(islice(samples, _AT_ONCE)):
        numbers, frames, labels = zip(*some, strict=True)
        features, pdfs, counts = np.vstack(frames), np.hstack(labels), np.array([*map(len, labels)])
        gains = own_scores(gmms, adaptation.features(features), pdfs) + adaptation.log_determinant
        gains = gains.astype(float) - own_scores(unadapted, features, pdfs)
        mean, square = (np.add.reduceat(gains**n, bounds_of(counts)[:-1]) / counts for n in (1, 2))
        errors = np.sqrt((square - mean**2).clip(0) / counts)
        found += np.array(numbers)[mean < -_STANDARD_ERRORS * errors].tolist()
    return found
