"""A recording's bytes as samples: through ``soundfile``, or else ``av``. No header is trusted."""

import contextlib
import io
import re
import struct
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.signals import between_signals, signals_held
from ..errors import KaldiMllrError, Unusable, require

BLOCK_SAMPLES = 1 << 18
# A program that writes WAV into a pipe cannot know the length, and claims 0 or at least this.
_UNKNOWN_LENGTH = 0x7FFF0000
_KALDIS_STREAM_SIZES = {0, 0x7FFFF000, 0xFFFFFFFF}
# Any other rate is a damaged header, and would cost time and memory without bound.
_MIN_RATE, _MAX_RATE = 1000, 768_000
# A longer hole in a track's times is silence to a player. Above the second, its clock has jumped.
_MIN_GAP_SECONDS, _MAX_GAP_SECONDS = 0.015, 3600
# These hold their own audio. A playlist is not among them, since it names other files and URLs.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,nistsphere,"
    "ogg,w64,wav,wv"
)
# What may follow the last frame of an MP3 or Ogg stream, such as a tag, is shorter than this.
_TRAILER_BYTES = 512
MEDIA_CURE = 'convert it to WAV or FLAC, or install the "media" extra: pip install av'


class Stream(NamedTuple):
    """``blocks`` are (samples, channels), from -1 to 1. ``flaws`` fills as they are read."""

    rate: int
    blocks: Iterator[Array]
    flaws: list[str]


class NeedsMedia(Unusable):
    """``soundfile`` cannot read the whole of it."""


class Window(io.RawIOBase):
    """One recording in a file, from ``start`` on. A WAV header shows its samples' true length.

    ``in_archive`` other recordings follow it.
    """

    def __init__(self, file: IO[bytes], start: int = 0, in_archive: bool = False) -> None:
        self._file, self._start, self._at, self._header = file, start, 0, b""
        self.size = max(file.seek(0, io.SEEK_END) - start, 0)
        self.head = self._bytes(0, 1024)
        self.is_cut = self.is_plain = False
        if self.head[:4] == b"RIFF" and self.head[8:12] == b"WAVE":
            self._mend_wav(in_archive)

    def _bytes(self, at: int, count: int) -> bytes:
        self._file.seek(self._start + at)
        return self._file.read(max(min(count, self.size - at), 0))

    def _chunk(self, at: int) -> tuple[bytes, int]:
        name, size = struct.unpack("<4sI", self._bytes(at, 8).ljust(8, b"\0"))
        return name, size

    def _is_chunk(self, at: int) -> bool:
        name, size = self._chunk(at)
        is_named = re.fullmatch(rb"[\w ]{4}", name) and at + 8 + size <= self.size + 1
        return bool(is_named) or name[:3] in (b"TAG", b"ID3")

    def _mend_wav(self, in_archive: bool) -> None:
        # Kaldi wants the format first, and does not skip the byte that pads a chunk of odd size.
        at, is_plain = 12, self.head[12:16] == b"fmt " and len(self.head) >= 36
        if is_plain:
            coding, channels, rate, *sizes = struct.unpack("<HHIIHH", self.head[20:36])
            is_plain = (coding, channels, *sizes) == (1, 1, 2 * rate, 2, 16)
        while (chunk := self._chunk(at))[0] != b"data":
            is_plain &= chunk[1] % 2 == 0
            at += 8 + chunk[1] + chunk[1] % 2
            if at > min(self.size, 1 << 24):
                return
        claimed, there = chunk[1], self.size - at - 8
        self.is_cut = there + 2 < claimed < _UNKNOWN_LENGTH
        if 0 < claimed <= there:
            end = at + 8 + claimed
            if in_archive or self._is_chunk(end) or self._is_chunk(end + claimed % 2):
                there = claimed
        is_stream = bool({claimed, self._chunk(0)[1]} & _KALDIS_STREAM_SIZES)
        self.is_plain = is_plain and there == (self.size - at - 8 if is_stream else claimed)
        self.size, header = at + 8 + there, self._bytes(0, at + 4)
        whole, data = (struct.pack("<I", min(size, 2**32 - 1)) for size in (self.size - 8, there))
        self._header = b"RIFF" + whole + header[8:] + data

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max(offset + (0, self._at, self.size)[whence], 0)
        return self._at

    def readinto(self, buffer: Any) -> int:
        data = self._header[self._at : self._at + len(buffer)]
        with contextlib.suppress(OSError):
            data += self._bytes(self._at + len(data), len(buffer) - len(data))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


def _checked_rate(rate: int) -> int:
    if not _MIN_RATE <= rate <= _MAX_RATE:
        raise Unusable(f"its header is damaged: it claims {rate} samples a second")
    return rate


def open_sound(window: Window) -> Any:
    """A ``soundfile.SoundFile``."""
    soundfile = require("soundfile", "decode")
    window.seek(0)
    try:
        with signals_held():
            sound = soundfile.SoundFile(window)
    except (soundfile.SoundFileError, TypeError, ValueError):
        raise NeedsMedia("it is damaged or not audio, or in a format such as AAC") from None
    _checked_rate(sound.samplerate)
    sound.can_seek = sound.seekable()
    # Or it would seek after each read, which fails at the end of a FLAC file of unknown length.
    sound.seekable = lambda: False
    return sound


def has_exact_length(sound: Any) -> bool:
    """Whether a stretch of it can be read without decoding what comes before."""
    is_exact = sound.format not in ("MP3", "OGG") and 0 < sound.frames < 1 << 60
    return bool(is_exact and sound.can_seek)


def _claims_more(sound: Any, window: Window) -> bool:
    """The library reads what is there, and only its log says that the header claims more."""
    if claim := re.search(r"(?:SSND|Data Size) *: (\d+) \(should be (\d+)\)", sound.extra_info):
        return int(claim[2]) + 2 < int(claim[1]) < _UNKNOWN_LENGTH
    if sound.format == "NIST" and (count := re.search(rb"sample_count -i (\d+)", window.head)):
        return bool(int(count[1]) > sound.frames)
    return window.is_cut or bool(
        re.search("lacks an end-of-stream|ended unexpectedly|PCM end +: unk", sound.extra_info)
    )


def sound_stream(sound: Any, window: Window, first: int = 0, count: int | None = None) -> Stream:
    """``count`` samples from ``first`` on, or all."""
    flaws = ["is cut short"] if _claims_more(sound, window) else []

    def blocks() -> Iterator[Array]:
        done, wanted = 0, 1 << 62 if count is None else count
        try:
            if first:
                sound.seek(first)
            size = BLOCK_SAMPLES // sound.channels
            while len(block := sound.read(min(size, wanted - done), "float32", True)):
                done += len(block)
                yield block
        except require("soundfile", "decode").SoundFileError:
            raise NeedsMedia("it is damaged or cut short") from None
        if count is not None and done < count:
            raise NeedsMedia("it is damaged or cut short")
        if sound.format in ("MP3", "OGG"):
            _check_all_read(sound, window, done, flaws)

    return Stream(sound.samplerate, between_signals(blocks()), flaws)


def _check_all_read(sound: Any, window: Window, done: int, flaws: list[str]) -> None:
    """The library stops at an MP3's guessed length, and at the end of the first of two streams."""
    left = window.read(1 << 16) or b""
    if len(left) > _TRAILER_BYTES and not re.match(rb"APETAGEX|LYRICSBEGIN|\0{64}", left):
        raise NeedsMedia("it is longer than its header says, or joined from several files")
    if re.search(rb"Xing|Info", window.head) and done < 0.98 * sound.frames:
        flaws.append("is cut short")


def _refuse_other_files(*_: object) -> None:
    raise OSError("it refers to another file")


def media_stream(window: Window, why: NeedsMedia) -> Stream:
    """The first audio track, through FFmpeg. ``why`` is what ``soundfile`` made of it."""
    try:
        av = require("av", "media")
    except KaldiMllrError:
        cure = "expand it with sph2pipe" if b"shorten" in window.head else MEDIA_CURE
        raise Unusable(f"{why}; {cure}") from None
    flaws: list[str] = []

    def frames() -> Iterator[tuple[float, Any]]:
        """Each with the seconds of silence that a player has before it."""
        window.seek(0)
        closed = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
        # Tags that are not UTF-8 must not matter. From version 19 on they never do.
        lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
        with av.open(
            window, "r", container_options=closed, io_open=_refuse_other_files, **lenient
        ) as container:
            reached = (container.start_time or 0) / av.time_base
            for packet in container.demux(container.streams.audio[0]):
                try:
                    for frame in packet.decode():
                        start = reached if frame.time is None else frame.time
                        gap, reached = start - reached, start + frame.samples / frame.sample_rate
                        yield gap * (_MIN_GAP_SECONDS < gap < _MAX_GAP_SECONDS), frame
                except av.FFmpegError:
                    flaws.append("is damaged in places")

    def blocks(decoded: Iterator[Any], first: Any) -> Iterator[Array]:
        kind, resampler = None, None
        try:
            for gap, frame in decoded:
                silence, channels = round(gap * first.sample_rate), len(first.layout.channels)
                for at in range(0, silence, BLOCK_SAMPLES):
                    yield np.zeros((min(BLOCK_SAMPLES, silence - at), channels), np.float32)
                # Files that were joined can change their rate or channels on the way.
                if kind != (kind := (frame.format.name, frame.layout.name, frame.sample_rate)):
                    resampler = av.AudioResampler("flt", first.layout, first.sample_rate)
                assert resampler
                for resampled in resampler.resample(frame):
                    yield resampled.to_ndarray().reshape(resampled.samples, -1).astype(np.float32)
        except (av.FFmpegError, OSError, ValueError):
            flaws.append("is cut short")

    try:
        gap, first = next(timed := between_signals(frames()))
    except (av.FFmpegError, OSError, ValueError, IndexError, StopIteration):
        raise Unusable("it is damaged or not audio; check that a player plays it") from None
    return Stream(
        _checked_rate(first.sample_rate), blocks(chain([(gap, first)], timed), first), flaws
    )
