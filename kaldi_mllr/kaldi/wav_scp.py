"""Where the recordings are: ``wav.scp`` and ``segments``."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from ..errors import KaldiMllrError
from .files import plain
from .stream import encode
from .text import read_keyed, read_lists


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


def read_clips(folder: Path) -> dict[str, Clip]:
    """Each utterance of a data folder. One whose recording is not listed has no source."""
    sources = read_keyed(plain(folder / "wav.scp"))
    if not (folder / "segments").exists():
        return {key: Clip(key, source) for key, source in sources.items()}
    return {
        key: Clip(
            clip.recording, sources.get(clip.recording, ""), clip.start, clip.end, clip.channel
        )
        for key, clip in read_segments(folder).items()
    }


def read_segments(folder: Path) -> dict[str, Clip]:
    """Without their sources. As in Kaldi, an end of -1 is the recording's."""
    clips = {}
    for key, fields in read_lists(plain(folder / "segments")).items():
        try:
            start, end = map(float, fields[1:3])
            (channel,) = map(int, fields[3:] or ["-1"])
            if not 0 <= start < (1e9 if end == -1 else end) <= 1e9:
                raise ValueError
        except ValueError as error:
            raise KaldiMllrError(
                f'{folder / "segments"}: the line of "{key}" is not valid.\n'
                "Each line has an utterance, its recording, and its start and end in seconds."
            ) from error
        clips[key] = Clip(fields[0], "", start, None if end == -1 else end, channel)
    return clips


def kaldi_source(clip: Clip, header: Header, rate: int) -> str:
    """For ``wav.scp``: the clip's whole recording, such that Kaldi gets the samples that we used.

    ``header`` is empty if we read only its features, which Kaldi made from the source as it is.
    """
    source = str(Path(clip.source).absolute()) if clip.is_path else clip.source
    suits_kaldi = header.is_plain and header.rate == rate if header.rate else clip.channel < 0
    # The lines are run as commands, so a name with any other character is encoded.
    if suits_kaldi and (not clip.is_path or re.fullmatch(r"[\w@%+=,./-]+", source)):
        return source
    command = f"kaldi-mllr wav --rate={rate}"
    if clip.channel >= 0:
        command += f" --channel={clip.channel}"
    if not clip.is_path and source.endswith("|"):
        return f"( {source[:-1]}) | {command} - |"
    return f"{command} {quote(encode(plain(source)), safe='/:')} |"
