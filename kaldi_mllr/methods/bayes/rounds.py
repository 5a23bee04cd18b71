"""What happens between two rounds of estimation, the same in both spaces."""

from __future__ import annotations

from ...speaker.adaptation import Adaptation
from ...speaker.data import SpeakerData

# Realigning pays on short speech and is the costliest step, so no utterance that starts after
# this many frames is realigned.
REALIGN_FRAMES = 3000


def next_round(speech: SpeakerData, adaptation: Adaptation, rounds_done: int) -> SpeakerData:
    """The speech with Gaussian posteriors under ``adaptation``; after round 1, aligned again."""
    speech = speech.with_adaptation(adaptation)
    return speech.realigned(REALIGN_FRAMES) if rounds_done == 1 else speech
