"""What happens between two rounds of estimation, the same in both spaces."""

from __future__ import annotations

from ...speaker.adaptation import Adaptation
from ...speaker.data import SpeakerData

# Realigning pays on short speech and is the costliest step, so no utterance that starts after
# this many frames is realigned.
REALIGN_FRAMES = 3000


def next_round(speech: SpeakerData, adaptation: Adaptation, rounds_done: int) -> SpeakerData:
    """The speech with Gaussian posteriors under ``adaptation``; aligned again.

    All speech is aligned again after round 1, and short speech after round 2 as well.
    """
    speech = speech.with_adaptation(adaptation)
    if rounds_done == 1 or (rounds_done == 2 and speech.num_frames < REALIGN_FRAMES):
        return speech.realigned(REALIGN_FRAMES)
    return speech
