"""A coarse spectrum at a fine time step, in which a boundary between two phones is sharp."""

import functools
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array

STEP_SECONDS, _WINDOW_SECONDS, BANDS = 0.002, 0.008, 12
_MAX_FREQUENCY = 8000
# Power is floored this far below the recording's mean, so that digital silence is no event.
_FLOOR = 1e-6
_BLOCK_STEPS = 2048


@dataclass(frozen=True, eq=False)
class FineSpectrum:
    """``levels`` (steps, BANDS) are log powers in mel bands. Row n is centred on ``n + 0.5`` steps,
    and a step lasts ``step`` seconds, which is a whole number of samples."""

    levels: Array
    step: float


@functools.lru_cache(maxsize=4)
def _filters(rate: int) -> tuple[Array, Array]:
    """(window, 2 bins) for the cosine and sine parts, and (2 bins, BANDS) to sum their squares."""
    size, top = round(_WINDOW_SECONDS * rate), min(rate / 2, _MAX_FREQUENCY)
    frequencies = np.arange(1, top * _WINDOW_SECONDS) / _WINDOW_SECONDS
    angles = 2 * np.pi * np.outer(np.arange(size), frequencies) / rate
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    waves = waves * np.hanning(size + 2)[1:-1, None] / size
    mels = np.log1p(frequencies / 700)
    centres = np.linspace(0, np.log1p(top / 700), BANDS + 2)
    bands = np.maximum(1 - np.abs(mels[:, None] - centres[1:-1]) / centres[1], 0)
    # As pre-emphasis does, this lifts the weak upper bands above the floor.
    bands *= 1 + (frequencies[:, None] / 500) ** 2
    return (waves - waves.mean(axis=0)).astype("f4"), np.vstack([bands, bands]).astype("f4")


def fine_spectrum(samples: Array, rate: int) -> FineSpectrum:
    waves, bands = _filters(rate)
    hop, size = round(STEP_SECONDS * rate), len(waves)
    levels = np.empty((max(len(samples) // hop, 1), BANDS), np.float16)
    floor = np.float32(_FLOOR * samples[:: 1 + len(samples) // 100_000].var() + 1e-3)
    for first in range(0, len(levels), _BLOCK_STEPS):
        count, start = min(_BLOCK_STEPS, len(levels) - first), first * hop - (size - hop) // 2
        stop = start + (count - 1) * hop + size
        edges = (max(-start, 0), max(stop - len(samples), 0))
        block = np.pad(samples[max(start, 0) : stop], edges, "reflect")
        frames = np.lib.stride_tricks.sliding_window_view(block, size)[::hop]
        parts = np.ascontiguousarray(frames) @ waves
        levels[first : first + count] = np.log(np.square(parts, out=parts) @ bands + floor)
    return FineSpectrum(levels, hop / rate)
