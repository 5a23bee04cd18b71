import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from urllib.parse import unquote

import numpy as np

from ..audio.recording import FULL_SCALE, read_header, read_samples
from ..audio.sound import resampled_blocks, wav_header
from ..base.arrays import Array
from ..base.options import OptionGroup, option
from ..errors import KaldiMllrError, Unusable
from ..kaldi.files import open_output, split_offset
from ..kaldi.wav_scp import Clip
from .command import command

_PIECE_SECONDS = 300


@dataclass(frozen=True, kw_only=True)
class WavOptions(OptionGroup):
    rate: int = option(16000, "Samples in a second.", minimum=1000, maximum=200_000)
    channel: int = option(-1, "The channel, from 0. With -1, the mean of all.", minimum=-1)


def _clip(name: str, channel: int) -> Clip:
    if name == "-":
        return Clip("", "cat |", channel=channel)
    path = unquote(name, errors="surrogateescape")
    is_path = os.path.exists(path) or not split_offset(path)[1]
    return Clip("", path, channel=channel, is_path=is_path)


@command("<recording>", "kaldi-mllr wav --rate=16000 talk.mp3")
def run(recording: str, *, options: WavOptions) -> None:
    """Write a recording to standard output as a 16-bit WAV, with the samples that align uses.

    <recording> is - for standard input, or a file whose name is percent-encoded, as in a URL.
    One that is too loud for 16 bits is turned down.
    """
    clip, rate = _clip(recording, options.channel), options.rate

    def blocks() -> Iterator[Array]:
        header = read_header(clip, may_fail=True)
        pieces = (
            replace(clip, start=start, end=min(start + _PIECE_SECONDS, header.seconds))
            for start in np.arange(0, header.seconds, _PIECE_SECONDS).tolist()
        )
        return resampled_blocks((read_samples(p).samples for p in pieces), header.rate, rate)

    try:
        sizes, peaks = zip(
            (0, FULL_SCALE), *((len(b), np.abs(b).max()) for b in blocks()), strict=True
        )
        with open_output("-") as write:
            write(wav_header(rate, sum(sizes)))
            for block in blocks():
                scaled = np.rint(block * (FULL_SCALE / max(peaks)))
                write(scaled.clip(max=FULL_SCALE - 1).astype("<i2").tobytes())
    except Unusable as why:
        raise KaldiMllrError(f"{why}.\nMend it, or leave it out.") from why
