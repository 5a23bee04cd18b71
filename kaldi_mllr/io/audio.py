"""A recording, or a stretch of one, as one channel of samples: from a file or a command."""

import contextlib
import functools
import logging
import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.spool import discard
from ..errors import KaldiMllrError, Unusable, require
from .files import Input, split_offset
from .sounds import (
    BLOCK_SAMPLES,
    NeedsMedia,
    Stream,
    Window,
    has_exact_length,
    media_stream,
    open_sound,
    sound_stream,
)

log = logging.getLogger(__name__)

_SOUNDS = "wav wave flac sph nist mp3 ogg oga opus aif aiff aifc au caf w64 rf64 m4a m4b aac wma"
_MEDIA = "amr ac3 ape wv mka mp2 weba webm mp4 m4v mov mkv avi wmv flv mpg mpeg 3gp ogv"
ENDINGS = frozenset(f".{ending}" for ending in f"{_SOUNDS} {_MEDIA}".split())
# Kaldi's features are of samples on the 16-bit scale.
FULL_SCALE = 32768
# Floats run from -1 to 1, or a little beyond. Above this they are on the 16-bit scale already.
FLOAT_PEAK = 16
# Kaldi lets a segment run this many seconds past the end.
_OVERSHOOT = 0.5
_LENGTH_LIMIT = f"the limit is {limits.UTTERANCE_SECONDS // 60} minutes; cut it, or give segments"


@dataclass(frozen=True)
class Clip:
    """A stretch of a recording, in seconds. With ``is_path`` the ``source`` is never a command."""

    recording: str
    source: str
    start: float = 0.0
    end: float | None = None
    channel: int = -1
    is_path: bool = False


class Header(NamedTuple):
    """Of a whole recording. One that ``is_plain`` is a WAV that Kaldi reads just as we do."""

    seconds: float = 0.0
    rate: int = 0
    channels: int = 1
    is_plain: bool = False


class Audio(NamedTuple):
    """``samples`` on the 16-bit scale, and the ``header`` of what they are cut from."""

    samples: Array
    rate: int
    header: Header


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
        raise Unusable(f"it is too long: {math.ceil(seconds / 60)} minutes, and {_LENGTH_LIMIT}")


def check_samples(samples: Array) -> Array:
    if not len(samples):
        raise Unusable("it is empty")
    if not -limits.MAGNITUDE < samples.min() <= samples.max() < limits.MAGNITUDE:
        raise Unusable("its samples hold NaN or huge values")
    # No more than the dither that a converter adds.
    if samples.max() - samples.min() <= 4:
        raise Unusable("it is silent, or its channels cancel out")
    return samples


def _span(clip: Clip, rate: int, length: int) -> tuple[int, int]:
    """The clip's first sample, and their number."""
    first = round(clip.start * rate)
    stop = length if clip.end is None else round(clip.end * rate)
    # Subtitles and labels often outlast their recording.
    is_too_late = not clip.is_path and stop > length + _OVERSHOOT * rate
    if (first and first >= length) or is_too_late:
        raise Unusable("its segment lies beyond the end of the recording")
    check_length((count := min(stop, length) - first) / rate)
    return first, count


class _Recording:
    """An open recording. One that cannot be entered midway is decoded once, to a nameless file."""

    def __init__(self, source: str, is_path: bool) -> None:
        self._source, self._files = source, contextlib.ExitStack()
        self._decoded: tuple[Array, int] | None = None
        path, offset = (source, 0) if is_path else split_offset(source)
        if not is_path and source.endswith("|"):
            self._window = Window(self._output_of(source))
        elif os.path.exists(path) and not os.path.isfile(path):
            raise Unusable("it is not an ordinary file")
        else:
            file = self._files.enter_context(open(path, "rb"))  # noqa: SIM115
            self._window = Window(file, offset, in_archive=offset > 0)
        if not self._window.size:
            raise Unusable("it is empty")

    def __del__(self) -> None:
        self._files.close()

    def _scratch(self) -> IO[bytes]:
        self._files.callback(discard, file := tempfile.TemporaryFile())  # noqa: SIM115
        return file

    def _output_of(self, command: str) -> IO[bytes]:
        file = self._scratch()
        with Input(command) as output:
            while data := output.reader.peek(1 << 20):
                file.write(output.reader.take(len(data)))
                if file.tell() > limits.AUDIO_BYTES:
                    raise Unusable(f"it is too long: over {limits.AUDIO_BYTES >> 30} GB")
        return file

    def _warn(self, stream: Stream) -> None:
        for flaw in stream.flaws[:1]:
            log.warning("%s %s; what is left of it is used", self._source, flaw)

    def _kept(self, stream: Stream, is_whole: bool) -> tuple[Array, int]:
        file, length, channels = self._scratch(), 0, 1
        for block in stream.blocks:
            file.write(block.tobytes())
            length, channels = length + len(block), block.shape[1]
            if file.tell() > 4 * limits.AUDIO_BYTES:
                raise Unusable("it is too long; cut it")
            if is_whole and length > limits.UTTERANCE_SECONDS * stream.rate:
                raise Unusable(f"it is too long: {_LENGTH_LIMIT}")
        if not length:
            raise Unusable("it is empty")
        file.flush()
        self._warn(stream)
        return np.memmap(file, np.float32, "r", shape=(length, channels)), stream.rate

    def _direct(self, clip: Clip, channel: int, is_whole: bool) -> Audio | None:
        with open_sound(self._window) as sound:
            if not has_exact_length(sound):
                self._decoded = self._kept(sound_stream(sound, self._window), is_whole)
                return None
            first, count = _span(clip, rate := sound.samplerate, sound.frames)
            stream = sound_stream(sound, self._window, first, count)
            samples = _joined(stream.blocks, count, channel)
            self._warn(stream)
            header = Header(sound.frames / rate, rate, sound.channels, self._window.is_plain)
            return Audio(samples, rate, header)

    def read(self, clip: Clip, channel: int) -> Audio:
        is_whole = not clip.start and clip.end is None
        try:
            if not self._decoded and (audio := self._direct(clip, channel, is_whole)):
                return audio
        except NeedsMedia as why:
            self._decoded = self._kept(media_stream(self._window, why), is_whole)
        assert self._decoded
        decoded, rate = self._decoded
        first, count = _span(clip, rate, len(decoded))
        blocks = np.array_split(decoded[first : first + count], 1 + count // BLOCK_SAMPLES)
        header = Header(len(decoded) / rate, rate, decoded.shape[1])
        return Audio(_joined(iter(blocks), count, channel), rate, header)


def _joined(blocks: Iterator[Array], count: int, channel: int) -> Array:
    samples, done = np.empty(count, np.float32), 0
    for block in blocks:
        samples[done : done + len(block)] = one_channel(block, channel)
        done += len(block)
    return to_16_bit_scale(samples, True)


@functools.lru_cache(maxsize=1)
def _last_opened(source: str, is_path: bool, *_identity: object) -> _Recording:
    """Kept, since the next segment is most likely of the same recording."""
    return _Recording(source, is_path)


def _opened(clip: Clip) -> _Recording:
    if not clip.start and clip.end is None:
        return _Recording(clip.source, clip.is_path)
    # A forked worker must not share its parent's place in a file, and a file can be replaced.
    changed = os.stat(clip.source).st_mtime_ns if os.path.isfile(clip.source) else 0
    return _last_opened(clip.source, clip.is_path, os.getpid(), os.getcwd(), changed)


def read_samples(clip: Clip, channel: int = -1) -> Audio:
    """``channel`` serves if the clip names none."""
    require("soundfile", "decode")
    try:
        return _opened(clip).read(clip, channel if clip.channel < 0 else clip.channel)
    except Unusable as why:
        raise Unusable(f"{why} ({clip.source})") from None
    except MemoryError:
        raise Unusable(f"it is too large for the memory; cut it ({clip.source})") from None
    except (OSError, ValueError, KaldiMllrError) as error:
        reason = getattr(error, "strerror", None) or str(error).splitlines()[0].rstrip(".")
        raise Unusable(f"it cannot be read: {clip.source}: {reason}") from None


def read_audio(clip: Clip, channel: int = -1) -> Audio:
    """The same, once it is known to hold some sound."""
    audio = read_samples(clip, channel)
    try:
        check_samples(audio.samples)
    except Unusable as why:
        raise Unusable(f"{why} ({clip.source})") from None
    return audio


def read_header(clip: Clip, may_fail: bool = False) -> Header:
    """Unless it ``may_fail``, it is empty for what cannot be read: ``read_audio`` will say why."""
    try:
        return read_samples(replace(clip, start=0, end=0, channel=-1)).header
    except Unusable:
        if may_fail:
            raise
        return Header()


def stated_seconds(path: str) -> float:
    """The length that a file's header gives, or 0 if it takes more to know it."""
    if not os.path.isfile(path):
        return 0.0
    with (
        contextlib.suppress(KaldiMllrError, OSError, ValueError),
        open(path, "rb") as file,
        open_sound(Window(file)) as sound,
    ):
        return float(has_exact_length(sound) * sound.frames / sound.samplerate)
    return 0.0
