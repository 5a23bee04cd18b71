"""A folder of recordings as people lay it out: which file is whose, and where its words are."""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import some_of
from .audio import ENDINGS, Clip
from .transcript_list import comparable, read_transcript_list

log = logging.getLogger(__name__)

# In the Montreal Forced Aligner's order of preference.
_TRANSCRIPTS = (".lab", ".txt", ".textgrid")
_LISTS = (".txt", ".tsv", ".csv", ".trans", ".transcription", "")
_NOT_SPEECH = (*_TRANSCRIPTS, *_LISTS, ".md", ".json", ".html", ".pdf", ".doc", ".docx", ".dict")


@dataclass(frozen=True)
class Recording:
    """Its words are in the file ``transcript``, or are the ``text`` from a list of several."""

    speaker: str
    clip: Clip
    transcript: Path | None = None
    text: str | None = None


def as_key(name: str) -> str:
    return re.sub(r"[\s\x00-\x20\x7f]", "_", name)


def _folders(top: Path) -> Iterator[list[Path]]:
    """The files of each. Hidden ones, such as the ._ files of macOS, are left out."""
    visited = set()
    for parent, folders, names in os.walk(top, followlinks=True):
        visited.add(os.path.realpath(parent))
        fresh = (f for f in folders if os.path.realpath(os.path.join(parent, f)) not in visited)
        folders[:] = sorted(name for name in fresh if not name.startswith("."))
        yield [Path(parent, name) for name in sorted(names) if not name.startswith(".")]


def _paired(paths: list[Path]) -> dict[Path, Path | None]:
    """One folder's recordings, each with the transcript of its name.

    A file of an unknown kind counts as one if it has a transcript that no other recording has.
    """
    texts: dict[str, Path] = {}
    for ending in reversed(_TRANSCRIPTS):
        texts |= {comparable(path.stem): path for path in paths if path.suffix.lower() == ending}
    stems = Counter(stem.lower() for stem in texts)
    any_case = {stem.lower(): path for stem, path in texts.items() if stems[stem.lower()] == 1}
    known = {comparable(path.stem) for path in paths if path.suffix.lower() in ENDINGS}
    any_case = {stem: path for stem, path in any_case.items() if comparable(path.stem) not in known}
    found = {}
    for path in paths:
        stem, ending = comparable(path.stem), path.suffix.lower()
        text = texts.get(stem) or texts.get(comparable(path.name)) or any_case.get(stem.lower())
        if ending in ENDINGS or (text and stem not in known and ending not in _NOT_SPEECH):
            found[path] = text
    return found


def _from_lists(
    lacking: list[Path], others: list[Path], encoding: str | None
) -> dict[Path, tuple[Path, str]]:
    """For recordings without a transcript of their own: a line of a list in or above their
    folder."""
    below: dict[Path, list[Path]] = {}
    for audio in lacking:
        for folder in audio.parents:
            below.setdefault(folder, []).append(audio)
    found: dict[Path, tuple[Path, str]] = {}
    # The nearest list comes first, and of two in a folder one that is named for transcripts.
    for path in sorted(
        others, key=lambda p: (-len(p.parts), not re.search("trans|text|meta", p.name))
    ):
        wanted = [audio for audio in below.get(path.parent, ()) if audio not in found]
        if wanted and path.suffix.lower() in _LISTS and not re.match("(utt|spk|reco)2", path.name):
            counts = Counter(comparable(audio.stem) for audio in wanted)
            stems = {stem for stem, count in counts.items() if count == 1}
            lines = read_transcript_list(path, stems, encoding)
            found |= {
                a: (path, lines[stem]) for a in wanted if (stem := comparable(a.stem)) in lines
            }
    return found


def _speakers(files: list[Path], top: Path) -> list[str]:
    """Each subfolder of ``top``; but where names repeat within one, each of its innermost."""
    home, places = top.resolve().name or "speaker", [path.relative_to(top) for path in files]
    stems = Counter(
        (folder.parts[:1], stem) for folder, stem in {(p.parent, p.stem) for p in places}
    )
    nested = {first for (first, _), count in stems.items() if count > 1}
    folders = [place.parent.parts for place in places]
    return [as_key("-".join(f if f[:1] in nested else f[:1]) or home) for f in folders]


def _keys(files: list[Path], speakers: list[str]) -> Iterator[str]:
    names, taken = [as_key(audio.stem) for audio in files], set()
    owners = Counter(name for name, _ in {*zip(names, speakers, strict=True)})
    if max(owners.values(), default=0) > 1:
        names = [f"{speaker}-{name}" for speaker, name in zip(speakers, names, strict=True)]
    for name, audio in zip(names, files, strict=True):
        key, copies = name, 1
        while key in taken:
            copies += 1
            key = f"{name}-{copies}"
        if key != name:
            log.warning('%s has the name of another recording, so its key is "%s"', audio, key)
        taken.add(key)
        yield key


def find_recordings(path: Path, encoding: str | None, needs_texts: bool) -> dict[str, Recording]:
    """Each subfolder is a speaker, and so are the files outside them. ``path`` may be one file."""
    top = path if path.is_dir() else path.parent
    folders = list(_folders(top)) if path.is_dir() else [next(_folders(top), [])]
    paired = {audio: text for paths in folders for audio, text in _paired(paths).items()}
    used = {*paired, *paired.values()}
    others = [each for paths in folders for each in paths if each not in used]
    if not path.is_dir():
        paired = {path: paired.get(path)}
    listed = _from_lists([audio for audio, text in paired.items() if not text], others, encoding)
    if lists := dict.fromkeys(source for source, _ in listed.values()):
        log.info("Found transcripts in %s.", some_of([*map(str, lists)], 3))
    lonely = [str(p) for p in others if p.suffix.lower() in _TRANSCRIPTS and p not in lists]
    if lonely and needs_texts and path.is_dir():
        log.warning("no recording goes with these transcripts: %s", some_of(lonely))
    speakers, found = _speakers(list(paired), top), {}
    for key, speaker, audio in zip(_keys(list(paired), speakers), speakers, paired, strict=True):
        source, text = listed.get(audio, (paired[audio], None))
        found[key] = Recording(speaker, Clip(key, str(audio), is_path=True), source, text)
    return found
