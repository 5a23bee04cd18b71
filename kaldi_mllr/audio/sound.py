"""Decoding and resampling, by FFmpeg's libraries."""

import contextlib
import re
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import av
import av.filter
import numpy as np

from ..base.arrays import Array
from ..errors import Unusable

BLOCK_SAMPLES = 1 << 18
# A program that writes WAV into a pipe cannot know the length, and claims 0 or at least this.
_UNKNOWN_LENGTH = 0x7FFF0000
_KALDIS_STREAM_SIZES = (0, 0x7FFFF000, 0xFFFFFFFF)
# Any other rate is a damaged header, and would cost time and memory without bound.
_MIN_RATE, _MAX_RATE = 1000, 768_000
# A longer hole in a track's times is silence to a player. Above the second, its clock has jumped.
_MIN_GAP_SECONDS, _MAX_GAP_SECONDS = 0.015, 3600
# In these, every sample has its exact place.
_EXACT = ("aiff", "au", "flac", "nistsphere", "w64", "wav")
# All hold their own audio. A playlist is not among them, since it names other files and URLs.
_OTHERS = "aac,ac3,amr,ape,asf,avi,caf,eac3,flv,matroska,mov,mp3,mpeg,mpegts,ogg,wv"
_CLOSED = {"format_whitelist": ",".join([*_EXACT, _OTHERS]), "protocol_whitelist": "file"}
# Tags that are not UTF-8 must not matter. From version 19 on they never do.
_LENIENT: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
# The default filter would take away much of the top mel bin.
_FILTER = "filter_size=64:cutoff=1:kaiser_beta=7"


def wav_header(rate: int, samples: int) -> bytes:
    """Of one channel of 16 bits."""
    size = min(2 * samples, 2**32 - 38)
    fields = (36 + size, b"WAVEfmt ", 16, 1, 1, rate, 2 * rate, 2, 16, b"data", size)
    return b"RIFF" + struct.pack("<I8sIHHIIHH4sI", *fields)


def _converter(like: Any, layout: str, rate: int) -> Callable[[Any], Iterator[Array]]:
    """From frames that are ``like`` this one to (samples, channels). None gives what is left."""
    graph = av.filter.Graph()
    # A forked worker would hang on the threads of its parent's graphs.
    graph.threads = 1
    graph.link_nodes(
        graph.add_abuffer(
            sample_rate=like.sample_rate, format=like.format.name, layout=like.layout.name
        ),
        graph.add("aresample", f"{rate}:{_FILTER}"),
        graph.add("aformat", sample_fmts="flt", channel_layouts=layout),
        graph.add("abuffersink"),
    ).configure()

    def convert(frame: Any) -> Iterator[Array]:
        graph.push(frame)
        with contextlib.suppress(av.BlockingIOError, av.EOFError):
            while isinstance(pulled := graph.pull(), av.AudioFrame):
                yield pulled.to_ndarray().reshape(pulled.samples, -1)

    return convert


class Sound:
    """The first audio track of an open file. ``flaws`` fills as it is read.

    ``length`` is the number of samples that its header states, or 0. One that ``is_exact`` can be
    entered at any sample. One that ``is_plain`` is a WAV that Kaldi reads just as we do.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self.flaws: list[str] = []
        size, _, head = file.seek(0, 2), file.seek(0), file.read(1 << 16)
        options, is_whole = dict(_CLOSED), False
        if wav := re.match(rb"(?s)RIFF....WAVE(.*?)data(....)", head):
            claimed, there = int.from_bytes(wav[2], "little"), size - wav.end()
            self.flaws += ["is cut short"] * (there + 2 < claimed < _UNKNOWN_LENGTH)
            file.seek(wav.end() + claimed + claimed % 2)
            # A recorder that was stopped leaves samples, and no chunk, after the stated end.
            is_whole = bool(re.fullmatch(rb"(?s)|[\w ]{4}|(TAG|ID3).", file.read(4)))
            options |= {"ignore_length": str(int(not is_whole)), "probesize": "4096"}
            # Large packets are quicker to decode, but the first is probed byte by byte.
            options |= {"max_size": str(min(max(size // 64, 4096), 1 << 16))}
            is_whole &= claimed <= there
        if head.startswith(b"OggS"):
            # It states no length, but its last page is marked as the end.
            file.seek(max(size - (1 << 16), 0))
            self.flaws += ["is cut short"] * (not re.search(b"OggS\0[\4-\7]", file.read()))
        file.seek(0)
        try:
            # By its descriptor, no name can be taken for a URL.
            name = f"/dev/fd/{file.fileno()}"
            self._container = av.open(name, "r", container_options=options, **_LENIENT)
            self._track = track = self._container.streams.audio[0]
            self._decoder = decoder = track.codec_context
            decoder.thread_count = 1
            self.rate, self.channels = decoder.sample_rate, len(decoder.layout.channels)
        except (av.FFmpegError, IndexError, AttributeError) as error:
            raise Unusable("it is damaged or not audio; check that a player plays it") from error
        if not (_MIN_RATE <= self.rate <= _MAX_RATE and self.channels):
            raise Unusable(f"its header is damaged: it claims {self.rate} samples a second")
        kind, codec = self._container.format.name, decoder.name
        # Other lengths are guesses from the bit rate.
        is_stated = is_whole if wav else kind in _EXACT or re.search(rb"Xing|Info", head[:4096])
        seconds = (track.duration or 0) * (track.time_base or 0)
        self.length = round(seconds * self.rate) if is_stated else 0
        self.is_exact = bool(self.length) and kind in _EXACT and codec.startswith(("pcm", "flac"))
        self.is_plain = bool(
            wav
            and (is_whole or claimed in _KALDIS_STREAM_SIZES)
            and wav[1].startswith(wav_header(self.rate, 0)[12:36])
            # Kaldi does not skip the byte that pads a chunk of odd size.
            and (len(wav[1]) == 24 or 32 + int.from_bytes(wav[1][28:32], "little") == len(wav[1]))
        )

    def _frames(self) -> Iterator[Any]:
        try:
            for packet in self._container.demux(self._track):
                try:
                    yield from packet.decode()
                except av.FFmpegError:
                    self.flaws.append("is damaged in places")
        except av.FFmpegError:
            self.flaws.append("is cut short")

    def blocks(self, first: int | None = None) -> Iterator[Array]:
        """(samples, channels), from -1 to 1: all, or of an exact one those from ``first`` on."""
        reached, kind = (self._container.start_time or 0) / av.time_base, None
        if first is not None:
            try:
                self._container.seek(first, stream=self._track)
            except av.FFmpegError:
                return
            reached = first / self.rate
        for frame in self._frames():
            start = reached if frame.time is None else frame.time
            gap, reached = start - reached, start + frame.samples / frame.sample_rate
            silence = round(gap * self.rate) * (_MIN_GAP_SECONDS < gap < _MAX_GAP_SECONDS)
            for at in range(0, silence, BLOCK_SAMPLES):
                yield np.zeros((min(BLOCK_SAMPLES, silence - at), self.channels), np.float32)
            # Files that were joined can change their rate or channels on the way.
            if kind != (kind := (frame.format.name, frame.layout.name, frame.sample_rate)):
                convert = _converter(frame, self._decoder.layout.name, self.rate)
            early = 0 if first is None else max(first - round(start * self.rate), 0)
            yield from (block[early:] for block in convert(frame))


def resampled_blocks(blocks: Iterable[Array], rate: int, new_rate: int) -> Iterator[Array]:
    """Of one channel."""
    if rate == new_rate:
        yield from blocks
        return
    convert = None
    for block in filter(len, blocks):
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block[None], "f4"), "flt", "mono")
        frame.sample_rate = rate
        convert = convert or _converter(frame, "mono", new_rate)
        yield from (samples[:, 0] for samples in convert(frame))
    yield from (samples[:, 0] for samples in (convert(None) if convert else ()))


def resampled(samples: Array, rate: int, new_rate: int) -> Array:
    if rate == new_rate:
        return samples
    blocks = np.array_split(samples, 1 + len(samples) // BLOCK_SAMPLES)
    return np.concatenate([np.zeros(0, np.float32), *resampled_blocks(blocks, rate, new_rate)])
