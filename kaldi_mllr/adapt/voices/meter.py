"""An utterance's voice: how far the model would have to move for it, phone by phone."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, group_sum
from ...base.spool import Spool
from ...estimators.context import ModelContext
from ...gmm import merging
from ...gmm.model import Gmms

# One utterance's frames of a phone are alike: n of them count as n / (1 + this × n).
_CORRELATION = 0.05
# An utterance with fewer frames of speech says nothing about its speaker.
_MIN_FRAMES = 8
# The count that holds a rare phone's mean residual at 0.
_CENTRE_COUNT = 5.0


@dataclass(frozen=True, eq=False)
class Voice:
    """Of an utterance or a group: each phone's count (phones,), and its residuals' sum (phones,
    dim).

    ``occupancy`` (phones,) counts the utterances that have each phone of speech.
    """

    counts: Array
    sums: Array
    occupancy: Array


class VoiceMeter:
    """Measures against each pdf as one Gaussian, since a mixture would explain the voice away."""

    def __init__(self, context: ModelContext, gmms: Gmms) -> None:
        merged = merging.merged(gmms, gmms.pdf_of)
        self._means, self._deviations = merged.means, np.sqrt(merged.variances)
        self._pdf_of = context.model.transitions.pdf_of
        self._phones = np.unique(context.states_of_pdfs[0], return_inverse=True)[1]
        self._is_speech = np.bincount(self._phones, ~context.silence_pdfs) > 0

    def __call__(self, features: Array, alignment: Array) -> Voice | None:
        """``features`` have had the corpus's cepstral mean taken away, and not their own."""
        pdfs = self._pdf_of[alignment]
        phones, size = self._phones[pdfs], len(self._is_speech)
        if len(pdfs) != len(features) or self._is_speech[phones].sum() < _MIN_FRAMES:
            return None
        counts = np.bincount(phones, minlength=size)
        sums = group_sum((features - self._means[pdfs]) / self._deviations[pdfs], phones, size)
        discount = 1 / (1 + _CORRELATION * counts)
        parts = (counts * discount, sums * discount[:, None], (counts > 0) & self._is_speech)
        return Voice(*(part.astype(np.float32) for part in parts))


def standardised(voices: Spool[Voice]) -> Iterable[Voice]:
    """Centred on the corpus, and in units of the scatter between one utterance's phones.

    That scatter is larger the worse the model fits, so no constant depends on the task.
    """
    counts = sum(voice.counts.astype(float) for voice in voices) + np.zeros(1)
    centre = sum(voice.sums.astype(float) for voice in voices) / (counts + _CENTRE_COUNT)[:, None]
    squares, freedom = np.ones(centre.shape[1]), 1
    for voice in voices:
        weights = voice.counts[(seen := voice.counts > 0)][:, None]
        means = voice.sums[seen] / weights - centre[seen]
        squares += (weights * (means - (weights * means).sum(axis=0) / weights.sum()) ** 2).sum(
            axis=0
        )
        freedom += len(weights) - 1
    scale = np.sqrt(freedom / squares)
    for voice in voices:
        sums = (voice.sums - voice.counts[:, None] * centre) * scale
        yield Voice(voice.counts, sums.astype(np.float32), voice.occupancy)
