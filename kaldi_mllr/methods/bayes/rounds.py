"""Rounds of estimating and sharing out the frames again, the same in both spaces."""

from __future__ import annotations

from ...speaker.adaptation import Adaptation
from ...speaker.data import Speech

# Realigning pays on short speech and is the costliest step, so it stops after this many frames.
SHORT = 3000


def next_round(speech: Speech, adaptation: Adaptation, done: int) -> Speech:
    """The speech as the adaptation sees it; after the first round it is also aligned again."""
    speech = speech.under(adaptation)
    return speech.realigned(SHORT) if done == 1 else speech
