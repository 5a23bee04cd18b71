"""Which files of a folder are recordings, and which file has the words of each."""

import csv
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from ...errors import KaldiMllrError
from ...kaldi.files import plain
from ...kaldi.text import lines_of, read_typed
from ..recording import ENDINGS
from .layouts.beside import EXPORT, as_utterances
from .layouts.lists import Listing, read_list
from .layouts.segment import Segment

# In the order of preference. The first three are the Montreal Forced Aligner's.
_BESIDE = (".lab", ".txt", ".textgrid", ".srt", ".vtt", ".sbv", ".ass", ".ssa", ".tsv", ".csv")
_LISTS = (".txt", ".tsv", ".csv", ".trans", ".transcription", ".trn", ".stm", ".jsonl", ".data")
_MAYBE_LISTS = (*_LISTS, ".fileids", ".list", ".lst", ".json", "")
_UNREAD = (".eaf", ".cha", ".trs", ".exb", ".ctm", ".mlf", ".doc", ".docx", ".odt", ".rtf", ".xlsx")
_NOT_SPEECH = (*_BESIDE, *_MAYBE_LISTS, *_UNREAD, ".md", ".html", ".xml", ".pdf", ".dict")
_MAX_LIST_BYTES = 1 << 30


def _comparable(name: str) -> str:
    """Names that look alike pair up: macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name).lower()


def _files(top: Path, deep: bool) -> Iterator[Path]:
    """Without hidden files, such as the ._ files of macOS, and without our own results."""
    visited = set()
    for parent, folders, names in os.walk(top, followlinks=True):
        visited.add(os.path.realpath(parent))
        inner = (Path(parent, name) for name in sorted(folders) if deep and name[0] != ".")
        folders[:] = [
            folder.name
            for folder in inner
            if os.path.realpath(folder) not in visited
            and not all((folder / name).exists() for name in ("sources.txt", "details.jsonl"))
        ]
        yield from (Path(parent, name) for name in sorted(names) if name[0] != ".")


def _stems(text: Path) -> list[str]:
    """The recordings that it may be named for: "a.normalized.txt" and "a.en.srt" suit "a"."""
    return list(dict.fromkeys([text.stem, re.sub(r"\.[a-zA-Z_-]+$", "", text.stem)]))


class Pairing:
    """``beside`` has each recording's transcript file, or else ``listed`` its list and segments.

    ``choice`` is the user's: a list, a folder of transcripts, or an ending. ``speakers`` come from
    lists. ``unused`` says why a file that looks like a transcript is not one.
    """

    def __init__(self, path: Path, encoding: str, choice: str | None, columns: str) -> None:
        self.top = path if path.is_dir() else path.parent
        self.beside: dict[Path, Path] = {}
        self.listed: dict[Path, tuple[Path, list[Segment]]] = {}
        self.speakers: dict[Path, tuple[Path, str]] = {}
        self.unused: dict[Path, str] = {}
        self.conflict, self._encoding, self._columns = "", encoding, columns
        files = list(_files(self.top, path.is_dir()))
        self.recordings = self._find_recordings(files) if path.is_dir() else [path]
        self._named: dict[str, list[Path]] = defaultdict(list)
        for audio in self.recordings:
            # VCTK has one transcript for two microphones.
            for name in {audio.name, audio.stem, re.sub("_mic[0-9]$", "", audio.stem)}:
                self._named[_comparable(name)].append(audio)
        self._homes = {audio.parent for audio in self.recordings}
        self._homes_and_above = self._homes.union(*(home.parents for home in self._homes))
        self._folder_names = {n for home in self._homes for n in home.relative_to(self.top).parts}
        recordings = set(self.recordings)
        others = [file for file in files if file not in recordings and file.is_file()]
        speaker_tables = [file for file in others if file.name in ("utt2spk", "spk2utt")]
        if not choice:
            self._take_lists(self._take_beside(others, is_chosen=False))
        elif Path(choice).is_file():
            self._take_lists([Path(choice)], is_chosen=True)
        else:
            self._take_beside(self._chosen(others, choice), is_chosen=True)
        self._take_lists(speaker_tables if choice else [])
        if not path.is_dir():
            self.unused = {f: why for f, why in self.unused.items() if path.stem in _stems(f)}

    @staticmethod
    def _find_recordings(files: list[Path]) -> list[Path]:
        """A file of an unknown kind counts if it has a transcript that no other recording has."""

        def names(endings: tuple[str, ...] | frozenset[str]) -> set[tuple[Path, str]]:
            return {(f.parent, _comparable(f.stem)) for f in files if f.suffix.lower() in endings}

        spare = names(_BESIDE[:3]) - names(ENDINGS)
        return [
            f
            for f in files
            if f.suffix.lower() in ENDINGS
            or (f.suffix.lower() not in _NOT_SPEECH and (f.parent, _comparable(f.stem)) in spare)
        ]

    def _chosen(self, others: list[Path], choice: str) -> list[Path]:
        if Path(choice).is_dir():
            return [file for file in _files(Path(choice), True) if file.is_file()]
        matching = [file for file in others if file.name.lower().endswith(choice.lower())]
        if not matching or choice[0] != ".":
            raise KaldiMllrError(
                f"--transcripts={choice} names no file.\nGive a list, a folder of transcripts, or "
                f"the ending that they have in {self.top}, such as .TextGrid."
            )
        return matching

    def _matches(self, name: str, within: Path | None) -> list[Path]:
        """The recordings of that name in or below a folder. A path tells namesakes apart."""
        *folders, last = name.replace("\\", "/").split("/")
        matches = self._named.get(_comparable(last)) or self._named.get(
            _comparable(last.rpartition(".")[0]), []
        )
        matches = [audio for audio in matches if within is None or within in audio.parents]
        for depth, folder in enumerate(reversed(folders)):
            if len({audio.parent for audio in matches}) > 1:
                matches = [a for a in matches if a.parent.parts[-depth - 1 :][:1] == (folder,)]
        matches = [audio for audio in matches if last in (audio.name, audio.stem)] or matches
        return matches if len({audio.parent for audio in matches}) == 1 else []

    def _owners(self, text: Path) -> list[Path]:
        """Its recordings lie beside it. If none do, they have its name in another folder."""
        for stem in _stems(text):
            matches = self._named.get(_comparable(stem), [])
            if text.parent in self._homes:
                matches = [audio for audio in matches if audio.parent == text.parent]
                matches = [
                    audio for audio in matches if stem in (audio.name, audio.stem)
                ] or matches
            elif matches:
                # In txt/ann/ it is not for a recording in wav/bo/.
                shared = self._folder_names.intersection(text.parent.parts)
                matches = [audio for audio in matches if shared.issubset(audio.parts)]
                if len({audio.parent for audio in matches}) > 1:
                    continue
            if matches:
                return matches
        return []

    def _take_beside(self, others: list[Path], is_chosen: bool) -> list[Path]:
        """Returns the files that are no recording's own."""

        def rank(text: Path) -> tuple[bool, int, bool, int]:
            ending, tags = text.suffix.lower(), len(text.suffixes)
            place = _BESIDE.index(ending) if ending in _BESIDE else len(_BESIDE)
            return text.parent not in self._homes, place, ".normalized." not in text.name, tags

        rest = []
        for text in sorted(others, key=rank):
            ending, owners = text.suffix.lower(), self._owners(text)
            if not owners or (ending in _MAYBE_LISTS and ending not in (*_BESIDE, ".json")):
                rest.append(text)
            elif ending in _BESIDE or is_chosen:
                if text not in [self.beside.setdefault(audio, text) for audio in owners]:
                    self.unused[text] = self._rival(text, owners[0])
            elif ending in (*_UNREAD, ".json", ".xml", ".pdf") and owners[0] not in self.beside:
                self.unused[text] = f"{ending} files are not read; {EXPORT}"
        return rest

    def _rival(self, text: Path, audio: Path) -> str:
        ours, theirs = (file.name[len(_stems(file)[-1]) :] for file in (text, self.beside[audio]))
        cure = ours if text.parent in self._homes else text.parent
        return f"the recording's {theirs} file is taken instead; --transcripts={cure} takes these"

    def _read_list(self, path: Path, within: Path | None) -> Listing:
        def read(text: str) -> Listing:
            lines = [line for _, line in lines_of(text)]
            return read_list(
                path, lines, lambda name: bool(self._matches(name, within)), self._columns
            )

        # Only a list of ours must be valid text, and not any file that lies there.
        listing = read(text := read_typed(plain(path), self._encoding, _MAX_LIST_BYTES, "replace"))
        if listing.entries and "\ufffd" in text:
            read_typed(plain(path), self._encoding, _MAX_LIST_BYTES)
        return listing

    def _take_lists(self, files: list[Path], is_chosen: bool = False) -> None:
        lists: list[tuple[tuple[int, bool], Path, Path | None, Listing]] = []
        for path in files:
            ending = path.suffix.lower()
            if ending in _UNREAD:
                self.unused[path] = f"{ending} files are not read; {EXPORT}"
            elif ending in (*_BESIDE, *_LISTS):
                self.unused[path] = "no recording goes with it"
            if ending not in _MAYBE_LISTS and not is_chosen:
                continue
            # Sphinx and Festival keep their lists in a folder beside that of the recordings.
            within = next((f for f in path.parents if f in self._homes_and_above), None)
            try:
                listing = self._read_list(path, within := None if is_chosen else within)
            except (KaldiMllrError, csv.Error) as error:
                if is_chosen:
                    raise KaldiMllrError(f"{path}: {error}.\nMend it, or give another.") from error
                if path in self.unused:
                    self.unused[path] = str(error).splitlines()[0].removeprefix(f"{path}: ")
                continue
            if listing.objection and not is_chosen:
                self.unused[path] = (
                    f"{listing.objection}; if those are the words, give --transcripts"
                )
            elif listing.entries:
                is_named = listing.is_titled or bool(re.search("trans|text|meta", path.name))
                lists.append(((-len((within or path).parts), not is_named), path, within, listing))
        ranks = {path: rank for rank, path, _, _ in lists}
        for _, path, within, listing in sorted(lists, key=lambda item: item[:2]):
            self._take_list(path, within, listing, ranks)

    def _take_list(
        self, path: Path, within: Path | None, listing: Listing, ranks: dict[Path, tuple[int, bool]]
    ) -> None:
        """The nearest list comes first, and then one whose name or titles say what it holds."""
        entries: dict[Path, dict[Segment, None]] = defaultdict(dict)
        for name, segment in listing.entries:
            for audio in self._matches(name, within):
                entries[audio][segment] = None
        is_used, has_rival, reason = False, False, "each recording in it has its own transcript"
        for audio, segments in entries.items():
            said = [segment for segment in segments if segment.text]
            speakers = {segment.speaker for segment in segments} - {""}
            if len(speakers) == 1 and listing.is_titled:
                is_used |= (
                    self.speakers.setdefault(audio, (path, min(speakers)))[0] == path or not said
                )
            if not said or audio in self.beside:
                continue
            if len(said) > 1 and said[0].end is None:
                self.conflict = f'{path} has two transcripts of "{audio.stem}".\nKeep one of them.'
            first, taken = self.listed.setdefault(audio, (path, said := as_utterances(said)))
            if [segment.text.split() for segment in taken] == [
                segment.text.split() for segment in said
            ]:
                is_used = True
                continue
            has_rival = True
            reason = f"{first} has other words, and is taken; --transcripts={path} takes this"
            if ranks[first] == ranks[path]:
                self.conflict = (
                    f'{first} and {path} have different words for "{audio.stem}".\n'
                    "Say which has the transcripts, with --transcripts=FILE."
                )
        self.unused[path] = reason
        if is_used and not has_rival:
            del self.unused[path]
