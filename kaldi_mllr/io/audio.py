"""Recordings, through ``soundfile``: WAV, FLAC, SPHERE, MP3 or Ogg, from a file or a command."""

from __future__ import annotations

import functools
import io
import os
import re
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..errors import KaldiMllrError, Unusable, require
from .files import Input, split_offset

ENDINGS = frozenset(
    f".{ending}"
    for ending in "wav wave flac sph nist mp3 ogg oga opus aif aiff au caf w64 m4a wma".split()  # noqa: SIM905
)
# Kaldi's features are of samples on the 16-bit scale.
FULL_SCALE = 32768
# Floats run from -1 to 1, or a little beyond. Above this they are on the 16-bit scale already.
FLOAT_PEAK = 16
_BLOCK_SAMPLES = 1 << 18
# A program that writes WAV into a pipe cannot know the length, and claims at least this.
_UNKNOWN_LENGTH = 0x7FFF0000
# Kaldi lets a segment run this many seconds past the end.
_OVERSHOOT = 0.5


@dataclass(frozen=True)
class Clip:
    """A stretch of a recording, in seconds. With ``is_path`` the ``source`` is never a command."""

    recording: str
    source: str
    start: float = 0.0
    end: float | None = None
    channel: int = -1
    is_path: bool = False


@functools.lru_cache(maxsize=1)
def _whole(source: str) -> bytes:
    """Kept, since the next segment is most likely of the same recording."""
    with Input(source) as found:
        return found.reader.peek(limits.AUDIO_BYTES)


def _open(clip: Clip) -> IO[bytes]:
    if clip.is_path or not (clip.source.endswith("|") or split_offset(clip.source)[1]):
        return open(clip.source, "rb")
    is_segment = clip.start or clip.end is not None
    return io.BytesIO((_whole if is_segment else _whole.__wrapped__)(clip.source))


def _is_cut(sound: Any, head: bytes) -> bool:
    """The library reads what is there, and only its log says that the header claims more."""
    if claim := re.search(
        r"(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)\)", sound.extra_info
    ):
        return int(claim[2]) + 2 < int(claim[1]) < _UNKNOWN_LENGTH
    if sound.format == "NIST" and (count := re.search(rb"sample_count -i (\d+)", head)):
        return bool(int(count[1]) > sound.frames)
    return bool(
        re.search("lacks an end-of-stream|ended unexpectedly|PCM end +: unk", sound.extra_info)
    )


def one_channel(samples: Array, channel: int) -> Array:
    """From (samples, channels): that channel, or with -1 the mean of all."""
    if channel >= samples.shape[1]:
        raise Unusable(f"it has no channel {channel}")
    return (
        samples.mean(axis=1) if channel < 0 < samples.shape[1] - 1 else samples[:, max(channel, 0)]
    )


def to_16_bit_scale(samples: Array, is_float: bool) -> Array:
    """In place. Floats run from -1 to 1; larger values are samples of 16 bits, or else of 32."""
    peak = max(samples.max(initial=0), -samples.min(initial=0))
    scale = 1 if peak <= 2 * FULL_SCALE else 2**-16
    samples *= FULL_SCALE if is_float and peak <= FLOAT_PEAK else scale
    return samples


def check_length(seconds: float) -> None:
    if seconds > limits.UTTERANCE_SECONDS:
        raise Unusable(
            f"it is too long: {seconds / 60:.0f} minutes, and the limit is "
            f"{limits.UTTERANCE_SECONDS // 60}; cut it, or give a segments file"
        )


def check_samples(samples: Array) -> Array:
    if not len(samples):
        raise Unusable("it is empty")
    if not -limits.MAGNITUDE < samples.min() <= samples.max() < limits.MAGNITUDE:
        raise Unusable("its samples hold NaN or huge values")
    # No more than the dither that a converter adds.
    if samples.max() - samples.min() <= 4:
        raise Unusable("it is silent, or its channels cancel out")
    return samples


def _read(sound: Any, clip: Clip, channel: int) -> Array:
    rate, is_open_ended = sound.samplerate, sound.frames > 1 << 60
    first = round(clip.start * rate)
    stop = sound.frames if clip.end is None else round(clip.end * rate)
    if (first and first >= sound.frames) or stop > sound.frames + _OVERSHOOT * rate:
        raise Unusable("its segment lies beyond the end of the recording")
    wanted = min(stop, sound.frames) - first
    if is_open_ended and clip.end is None:
        wanted = (limits.UTTERANCE_SECONDS + 60) * rate
    else:
        check_length(wanted / rate)
    if first:
        sound.seek(first)
    samples, done = np.empty(wanted, np.float32), 0
    while len(block := sound.read(min(_BLOCK_SAMPLES, wanted - done), "float32", always_2d=True)):
        samples[done : done + len(block)] = one_channel(block, channel)
        done += len(block)
    check_length(done / rate)
    # An MP3 file may only estimate its length.
    if not is_open_ended and done < wanted * (0.9 if sound.format == "MP3" else 1):
        raise Unusable(f"it is cut short: {clip.source} holds less than its header says")
    return to_16_bit_scale(samples[:done], True)


def read_audio(clip: Clip, channel: int = -1) -> tuple[Array, int]:
    """One channel of samples on the 16-bit scale, and their rate."""
    soundfile = require("soundfile", "decode")
    try:
        with _open(clip) as file:
            if not (head := file.read(1024)):
                raise Unusable(f"it is empty: {clip.source}")
            file.seek(0, os.SEEK_SET)
            with soundfile.SoundFile(file) as sound:
                if _is_cut(sound, head):
                    raise Unusable(
                        f"it is cut short: {clip.source} holds less than its header says"
                    )
                samples = _read(sound, clip, channel if clip.channel < 0 else clip.channel)
                return check_samples(samples), int(sound.samplerate)
    except Unusable:
        raise
    except (OSError, KaldiMllrError) as error:
        reason = getattr(error, "strerror", None) or str(error).splitlines()[0].rstrip(".")
        raise Unusable(f"it cannot be read: {clip.source}: {reason}") from None
    except (soundfile.SoundFileError, TypeError, ValueError):
        cure = "expand it with sph2pipe" if b"shorten" in head else "convert it to WAV or FLAC"
        raise Unusable(f"it is damaged or not audio: {clip.source}; {cure}") from None
