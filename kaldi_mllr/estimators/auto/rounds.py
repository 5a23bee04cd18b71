"""What happens before and between the rounds of estimation, the same in both spaces."""

from dataclasses import replace

import numpy as np

from ..adaptation import Adaptation
from ..speech import SpeakerData

# Realigning pays on short speech and is the costliest step, so no utterance that starts after
# this many frames is realigned.
REALIGN_FRAMES = 3000


def capped(speech: SpeakerData, pdf_frames: float) -> SpeakerData:
    """Eq. 5b: hearing the same few sounds again says nothing new about the others."""
    if not speech.supervised:
        # The speech to be decoded is then this same speech.
        return speech
    counts = speech.pdf_counts()
    is_unobserved = speech.context.state_counts(counts) < 1
    if not is_unobserved.any():
        return speech
    weights = np.minimum(pdf_frames / is_unobserved.mean() ** 2 / np.maximum(counts, 1e-9), 1)
    weights[speech.context.silence_pdfs] = 1
    return replace(speech, pdf_weights=weights.astype(np.float32)) if weights.min() < 1 else speech


def next_round(speech: SpeakerData, adaptation: Adaptation, rounds_done: int) -> SpeakerData:
    """The speech with Gaussian posteriors under ``adaptation``; aligned again.

    All speech is aligned again after round 1, and short speech after round 2 as well.
    """
    speech = speech.with_adaptation(adaptation)
    if rounds_done == 1 or (rounds_done == 2 and speech.num_frames < REALIGN_FRAMES):
        return speech.realigned(REALIGN_FRAMES)
    return speech
