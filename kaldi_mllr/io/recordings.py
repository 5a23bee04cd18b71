"""Where the recordings are: ``wav.scp`` and ``segments``."""

from __future__ import annotations

import re
import shlex
from pathlib import Path

from ..errors import KaldiMllrError
from .audio import Clip, suits_kaldi
from .files import plain, split_offset
from .text import read_keyed, read_lists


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
        except ValueError:
            raise KaldiMllrError(
                f'{folder / "segments"}: the line of "{key}" is not valid.\n'
                "Each line has an utterance, its recording, and its start and end in seconds."
            ) from None
        clips[key] = Clip(fields[0], "", start, None if end == -1 else end, channel)
    return clips


def kaldi_source(clip: Clip, rate: int, keeps_channels: bool) -> str:
    """For ``wav.scp``: the clip's whole recording as the 16-bit WAV that Kaldi needs.

    It is one channel, unless the features' settings pick theirs and so it ``keeps_channels``.
    """
    source, is_command = clip.source, not clip.is_path and clip.source.endswith("|")
    if is_command or (not clip.is_path and split_offset(source)[1]):
        if clip.channel < 0:
            return source
        before = f"{source} " if is_command else f"wav-copy {shlex.quote(source)} - | "
        name = "-"
    else:
        path = str(Path(source).absolute()) if clip.is_path else source
        is_elsewhere = not Path(source).is_file()
        if is_elsewhere or (suits_kaldi(source, rate) and re.fullmatch(r"[^\s|:]+", path)):
            return path
        before, name = "", shlex.quote(f"file:{path}")
    mix = "" if keeps_channels else " -ac 1"
    pick = f" -af 'pan=mono|c0=c{clip.channel}'" if clip.channel >= 0 else mix
    return f"{before}ffmpeg -nostdin -loglevel error -i {name}{pick} -ar {rate} -f wav - |"
