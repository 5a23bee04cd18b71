"""A recording, or a stretch of one, as one channel of samples: from a file or a command."""

import contextlib
import functools
import logging
import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.spool import discard
from ..errors import KaldiMllrError, Unusable
from ..kaldi.files import Input, split_offset
from ..kaldi.wav_scp import Clip, Header

if TYPE_CHECKING:
    from .sound import Sound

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


def _sound(file: IO[bytes]) -> "Sound":
    # Late, since stored features need no FFmpeg.
    from .sound import Sound

    return Sound(file)


class _Recording:
    """An open recording. One that cannot be entered midway is decoded once, to a nameless file."""

    def __init__(self, source: str, is_path: bool) -> None:
        self._source, self._files = source, contextlib.ExitStack()
        self._decoded: Array | None = None
        is_file = is_path or not (source.endswith("|") or split_offset(source)[1])
        if is_file and os.path.exists(source) and not os.path.isfile(source):
            raise Unusable("it is not an ordinary file")
        file = self._files.enter_context(open(source, "rb")) if is_file else self._copy()  # noqa: SIM115
        if not file.seek(0, os.SEEK_END):
            raise Unusable("it is empty")
        self._file, self._sound = file, _sound(file)

    def __del__(self) -> None:
        self._files.close()

    def _scratch(self) -> IO[bytes]:
        self._files.callback(discard, file := tempfile.TemporaryFile())  # noqa: SIM115
        return file

    def _copy(self) -> IO[bytes]:
        """What a command writes, or one WAV of an archive."""
        file, size = self._scratch(), limits.AUDIO_BYTES
        with Input(self._source) as source:
            if source.seekable and (head := source.reader.peek(8)).startswith(b"RIFF"):
                size = min(8 + int.from_bytes(head[4:8], "little"), size)
            while data := source.reader.peek(min(1 << 20, size - file.tell())):
                file.write(source.reader.take(len(data)))
        if file.tell() == limits.AUDIO_BYTES:
            raise Unusable(f"it is too long: over {limits.AUDIO_BYTES >> 30} GB")
        return file

    def _decode(self, is_whole: bool) -> Array:
        file, sound, length = self._scratch(), _sound(self._file), 0
        for block in sound.blocks():
            file.write(block.tobytes())
            length += len(block)
            if file.tell() > 4 * limits.AUDIO_BYTES:
                raise Unusable("it is too long; cut it")
            if is_whole and length > limits.UTTERANCE_SECONDS * sound.rate:
                raise Unusable(f"it is too long: {_LENGTH_LIMIT}")
        if not length:
            raise Unusable("it is empty")
        file.flush()
        for flaw in [*sound.flaws, *["is cut short"] * (length < 0.98 * sound.length)][:1]:
            log.warning("%s %s; what is left of it is used", self._source, flaw)
        return np.memmap(file, np.float32, "r", shape=(length, sound.channels))

    def read(self, clip: Clip, channel: int) -> Audio:
        sound, samples = self._sound, None
        if self._decoded is None and sound.is_exact:
            first, count = _span(clip, sound.rate, length := sound.length)
            samples = _joined(sound.blocks(first), count, channel)
        if samples is None or sound.flaws:
            if self._decoded is None:
                self._decoded = self._decode(not clip.start and clip.end is None)
            first, count = _span(clip, sound.rate, length := len(self._decoded))
            blocks = np.array_split(self._decoded[first : first + count], 1 + count // sound.rate)
            samples = _joined(iter(blocks), count, channel)
        assert samples is not None
        header = Header(length / sound.rate, sound.rate, sound.channels, sound.is_plain)
        return Audio(samples, sound.rate, header)


def _joined(blocks: Iterator[Array], count: int, channel: int) -> Array | None:
    """The first ``count`` samples, or None if there are fewer."""
    samples, done = np.empty(count, np.float32), 0
    while done < count:
        if (block := next(blocks, None)) is None:
            return None
        samples[done : done + len(block)] = one_channel(block[: count - done], channel)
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
    try:
        return _opened(clip).read(clip, channel if clip.channel < 0 else clip.channel)
    except Unusable as why:
        raise Unusable(f"{why} ({clip.source})") from why
    except MemoryError as error:
        raise Unusable(f"it is too large for the memory; cut it ({clip.source})") from error
    except (OSError, ValueError, KaldiMllrError) as error:
        reason = getattr(error, "strerror", None) or str(error).splitlines()[0].rstrip(".")
        raise Unusable(f"it cannot be read: {clip.source}: {reason}") from error


def read_audio(clip: Clip, channel: int = -1) -> Audio:
    """The same, once it is known to hold some sound."""
    audio = read_samples(clip, channel)
    try:
        check_samples(audio.samples)
    except Unusable as why:
        raise Unusable(f"{why} ({clip.source})") from why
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
    if os.path.isfile(path):
        with contextlib.suppress(Unusable, OSError), open(path, "rb") as file:
            return (sound := _sound(file)).is_exact * sound.length / sound.rate
    return 0.0
