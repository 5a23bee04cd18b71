"""From samples to MFCCs and pitch, as Kaldi computes them, through ``kaldi-native-fbank``."""

import copy
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..gmm.front_end import (
    MFCC_OPTIONS,
    PITCH_OPTIONS,
    PITCH_PROCESS_OPTIONS,
    FrontEnd,
    Settings,
)

_CHUNK_SAMPLES, _KEPT_CHUNKS = 1 << 16, 6
_AUDIBLE_DITHER = 4.0


def _filled(target: Any, options: dict[str, tuple[Any, str]], values: Settings) -> Any:
    for name, (_, attribute) in options.items():
        group, _, attribute = attribute.rpartition(".")
        if attribute:
            setattr(getattr(target, group) if group else target, attribute, values[name])
    return target


@functools.cache
def _first_noise() -> tuple[Array, np.random.Generator]:
    rng = np.random.default_rng(0)
    return rng.standard_normal((_KEPT_CHUNKS, _CHUNK_SAMPLES), np.float32), rng


def _noise() -> Iterator[Array]:
    """The same chunks for every recording, so that features depend on the samples alone."""
    first, rng = _first_noise()
    yield from first
    rng = copy.deepcopy(rng)
    while True:
        yield rng.standard_normal(_CHUNK_SAMPLES, np.float32)


def _stream(front_end: FrontEnd, computer: Any, samples: Array) -> Array:
    noise, dither = _noise(), front_end.mfcc["dither"]
    parts, done = [], 0
    for start in range(0, len(samples) + 1, _CHUNK_SAMPLES):
        chunk = samples[start : start + _CHUNK_SAMPLES]
        if dither:
            chunk = chunk + dither * next(noise)[: len(chunk)]
        # The library takes any sequence, and goes through this kind the fastest.
        computer.accept_waveform(front_end.rate, np.ascontiguousarray(chunk).data)
        if len(chunk) < _CHUNK_SAMPLES:
            computer.input_finished()
        ready = range(done, done := computer.num_frames_ready)
        parts.append(
            np.array([*map(computer.get_frame, ready)], np.float32).reshape(-1, computer.dim)
        )
        computer.pop(len(ready))
    return np.concatenate(parts)


def compute_features(front_end: FrontEnd, samples: Array, rate: int) -> Array:
    """(frames, dim), from one channel of samples on the 16-bit scale."""
    import kaldi_native_fbank as library

    from .sound import resampled

    samples = resampled(samples, rate, front_end.rate)
    options = _filled(library.MfccOptions(), MFCC_OPTIONS, front_end.mfcc)
    options.frame_opts.dither = 0
    features = _stream(front_end, library.OnlineMfcc(options), samples)
    if front_end.mfcc["subtract-mean"] and len(features):
        features -= features.mean(axis=0)
    if front_end.pitch is None or not len(features):
        return features
    pitch = library.compute_and_process_kaldi_pitch(
        _filled(library.PitchExtractionOptions(), PITCH_OPTIONS, front_end.pitch),
        _filled(library.ProcessPitchOptions(), PITCH_PROCESS_OPTIONS, front_end.pitch),
        samples,
    )
    # As paste-feats does, when one is a frame or two longer.
    frames = min(len(features), len(pitch))
    return np.hstack([features[:frames], pitch[:frames]])


def fill_muted(front_end: FrontEnd, features: Array, samples: Array, rate: int) -> Array | None:
    """Gives frames of digital silence the features of the quietest others, and says which they are.

    Without any sound, log energies fall far below all that a model has seen.
    """
    size = max(round(front_end.shift * rate), 2)
    blocks = samples[: len(samples) // size * size].reshape(-1, size)
    # Enough dither makes digital silence as loud as the rest.
    if len(blocks) < 10 or front_end.mfcc["dither"] > _AUDIBLE_DITHER:
        return None
    is_steady = blocks[:, 0] == blocks[:, -1]
    is_steady[is_steady] = np.ptp(blocks[is_steady], axis=1) == 0
    if not (is_flat := np.convolve(is_steady, np.ones(3), "same") > 2.5).any():
        return None
    centres = front_end.times(np.arange(len(features)) + 0.5) * rate / size
    near = np.convolve(is_flat, np.ones(5))[2:-2] > 0
    muted = near[centres.astype(int).clip(max=len(near) - 1)]
    energy = features[:, front_end.mfcc["num-ceps"] - 1 if front_end.mfcc["htk-compat"] else 0]
    if len(observed := np.flatnonzero(~muted)) < 10:
        return None
    quietest = np.sort(observed[np.argsort(energy[observed])[: max(len(observed) // 25, 3)]])
    features[muted] = features[np.resize(quietest, muted.sum())]
    return muted
