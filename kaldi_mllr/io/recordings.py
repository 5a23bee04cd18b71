"""Where the recordings are: ``wav.scp`` and ``segments``, or a plain folder."""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from ..errors import KaldiMllrError
from .audio import ENDINGS, Clip
from .files import plain
from .text import read_keyed, read_lists

log = logging.getLogger(__name__)


class Recording(NamedTuple):
    """A file in a plain folder."""

    speaker: str
    clip: Clip
    transcript: Path | None


def read_clips(folder: Path) -> dict[str, Clip]:
    """Each utterance of a data folder."""
    sources = read_keyed(plain(folder / "wav.scp"))
    if not (folder / "segments").exists():
        return {key: Clip(key, source) for key, source in sources.items()}
    return {
        key: Clip(clip.recording, sources[clip.recording], clip.start, clip.end, clip.channel)
        for key, clip in read_segments(folder).items()
        if clip.recording in sources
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


def _as_key(name: str) -> str:
    return re.sub(r"[\s\x00-\x20\x7f]", "_", name)


def _audio_files(folder: Path) -> list[tuple[Path, Path | None]]:
    """With their transcripts. Hidden files, such as the ._ ones of macOS, are left out."""
    found, visited = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(parent))
        fresh = (f for f in folders if os.path.realpath(os.path.join(parent, f)) not in visited)
        folders[:] = sorted(name for name in fresh if not name.startswith("."))
        paths = [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
        beside = {(path.stem, path.suffix.lower()): path for path in paths}
        for path in (path for path in paths if path.suffix.lower() in ENDINGS):
            found.append((path, beside.get((path.stem, ".lab")) or beside.get((path.stem, ".txt"))))
    return found


def find_recordings(path: Path) -> dict[str, Recording]:
    """Each subfolder is a speaker, and so are the files outside them. ``path`` may be one file."""
    if path.is_dir():
        files = _audio_files(path)
    else:
        texts = (path.with_suffix(ending) for ending in (".lab", ".txt", ".LAB", ".TXT"))
        files, path = [(path, next(filter(Path.exists, texts), None))], path.parent
    home = path.resolve().name or "speaker"
    speakers = [
        _as_key(home if audio.parent == path else audio.relative_to(path).parts[0])
        for audio, _ in files
    ]
    names = [_as_key(audio.stem) for audio, _ in files]
    if (
        max(Counter(name for name, _ in {*zip(names, speakers, strict=True)}).values(), default=0)
        > 1
    ):
        names = [f"{speaker}-{name}" for speaker, name in zip(speakers, names, strict=True)]
    recordings: dict[str, Recording] = {}
    for name, speaker, (audio, transcript) in zip(names, speakers, files, strict=True):
        key, copies = name, 1
        while key in recordings:
            copies += 1
            key = f"{name}-{copies}"
        if key != name:
            log.warning('%s has the name of another recording, so its key is "%s"', audio, key)
        recordings[key] = Recording(speaker, Clip(key, str(audio), is_path=True), transcript)
    return recordings
