import logging
import os
import struct
from dataclasses import dataclass, replace
from urllib.parse import unquote

import numpy as np

from ..acoustic.front_end import resampled
from ..base.option import OptionGroup, option
from ..errors import KaldiMllrError, Unusable
from ..io.audio import FULL_SCALE, Clip, read_header, read_samples
from ..io.files import open_output, split_offset
from .command import command

log = logging.getLogger(__name__)
# A long recording is resampled in pieces, each with a margin that the filter can reach into.
_PIECE_SECONDS, _MARGIN_SECONDS = 300, 1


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
    """
    clip, rate = _clip(recording, options.channel), options.rate
    try:
        header = read_header(clip, may_fail=True)
        length = -(-round(header.seconds * header.rate) * rate // header.rate)
        size = min(2 * length, 2**32 - 38)
        layout = struct.pack("<IHHIIHH", 16, 1, 1, rate, 2 * rate, 2, 16)
        with open_output("-") as write:
            write(b"RIFF" + struct.pack("<I", 36 + size) + b"WAVEfmt " + layout)
            write(b"data" + struct.pack("<I", size))
            for start in range(0, -(-length // rate), _PIECE_SECONDS):
                first = max(start - _MARGIN_SECONDS, 0)
                end = min(start + _PIECE_SECONDS + _MARGIN_SECONDS, header.seconds)
                samples = read_samples(replace(clip, start=first, end=end)).samples
                piece = resampled(samples, header.rate, rate)[(start - first) * rate :]
                piece = piece[: min(_PIECE_SECONDS * rate, length - start * rate)]
                if np.abs(piece).max(initial=0) > 1.1 * FULL_SCALE:
                    log.warning(
                        "%s is too loud for 16 bits, and is clipped; turn it down", recording
                    )
                write(np.rint(piece).clip(-FULL_SCALE, FULL_SCALE - 1).astype("<i2").tobytes())
    except Unusable as why:
        raise KaldiMllrError(f"{why}.\nMend it, or leave it out.") from None
