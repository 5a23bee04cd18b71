"""Which channel of a recording holds each speaker."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import Unusable
from ...kaldi.wav_scp import Clip
from ..recording import read_samples
from ..results.transcript import Interval, uncovered
from .layouts.segment import Segment

log = logging.getLogger(__name__)
# So many of a speaker's longest stretches are measured, each for at most this long.
_STRETCHES, _MAX_SECONDS = 10, 5.0
_BLOCK_SECONDS = 0.025


def _liveliness(clip: Clip) -> float:
    """How much the amplitude varies, which a hum or a dead microphone does not."""
    with contextlib.suppress(Unusable):
        samples, rate, _ = read_samples(clip)
        size = round(_BLOCK_SECONDS * rate)
        if len(samples) >= 2 * size:
            return float(samples[: len(samples) // size * size].reshape(-1, size).std(1).std())
    return 0.0


def speaker_channels(clip: Clip, segments: Sequence[Segment], channels: int) -> dict[str, int]:
    """The channel that is liveliest while the speaker talks alone.

    Those who never do get the channels that are left, in order.
    """
    turns = [Interval(segment.speaker, segment.start, segment.end or 0) for segment in segments]
    speakers, channel_of = dict.fromkeys(turn.label for turn in turns), {}
    for speaker in speakers:
        spoken, others = (
            [t for t in turns if (t.label == speaker) == side] for side in (True, False)
        )
        alone = sorted(uncovered(spoken, others), key=lambda span: span.start - span.end)[
            :_STRETCHES
        ]
        parts = [replace(clip, start=a, end=min(b, a + _MAX_SECONDS)) for _, a, b in alone]
        levels = [sum(_liveliness(replace(p, channel=n)) for p in parts) for n in range(channels)]
        if max(levels) > 0:
            channel_of[speaker] = int(np.argmax(levels))
    unplaced = [speaker for speaker in speakers if speaker not in channel_of]
    start = min(turn.start for turn in turns)
    opening = replace(clip, start=start, end=start + _STRETCHES * _MAX_SECONDS)
    free = [n for n in range(channels) if unplaced and n not in channel_of.values()]
    free = [n for n in free if _liveliness(replace(opening, channel=n))]
    if len(unplaced) > 1 and len(free) > 1:
        log.warning(
            "%s: %s never talk alone, so they get the channels in that order; if that is wrong, "
            "change their order in the transcript",
            *(clip.source, " and ".join(unplaced)),
        )
    for rank, speaker in enumerate(unplaced):
        channel_of[speaker] = free[rank * len(free) // len(unplaced)] if free else -1
    return channel_of
