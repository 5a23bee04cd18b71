"""The times of words and phones, as CTMs, tables and TextGrids of whole recordings."""

import hashlib
import os
from collections import Counter, defaultdict
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ...adapt.task import SpeakerResult
from ...base.written import digest
from ...kaldi.stream import encode
from ...kaldi.text import write_lines
from ...kaldi.wav_scp import Header
from ..corpus.corpus import AudioCorpus
from .files import (
    PHONES_HEAD,
    WORDS_HEAD,
    csv_lines,
    ctm_lines,
    phone_lines,
    textgrid_name,
    word_lines,
)
from .textgrid import in_mfa_style, textgrid
from .transcript import UNTRANSCRIBED, Transcript, WordRow


class PhoneOutputs(NamedTuple):
    """``pause`` is the phone of a pause. ``as_mfa`` is the Montreal Forced Aligner's TextGrids."""

    pause: str
    as_mfa: bool


class Times:
    """Writes a recording's times once all of its segments have come, and keeps the words."""

    def __init__(self, corpus: AudioCorpus, phones: PhoneOutputs | None = None) -> None:
        self._corpus, self._phones = corpus, phones
        self.words: dict[str, list[str]] = {}
        self.origins: dict[Path, str] = {}
        self._parts: dict[str, dict[str, Transcript]] = defaultdict(dict)
        self._seconds = corpus.recording_lengths()

    @cached_property
    def _waiting(self) -> Counter[str]:
        return Counter(self._corpus.place_of(key).recording for key in self._corpus.utt2spk)

    def _channel(self, key: str) -> int:
        """A CTM counts from 1."""
        return max(self._corpus.place_of(key).channel, 0) + 1

    def _write(self, folder: Path, recording: str) -> None:
        parts = self._parts.pop(recording)
        for tier in ("words", "phones") if self._phones else ("words",):
            for channel in sorted({*map(self._channel, parts)}):
                on_channel = (part for key, part in parts.items() if self._channel(key) == channel)
                intervals = sorted(
                    (i for part in on_channel for i in getattr(part, tier)), key=lambda i: i.start
                )
                with open(folder / f"{tier}.ctm", "ab") as file:
                    file.write(ctm_lines(recording, channel, intervals))
        tables = [("words.csv", WORDS_HEAD, word_lines), ("phones.csv", PHONES_HEAD, phone_lines)]
        for name, head, lines in tables[: 1 + bool(self._phones)]:
            with open(folder / name, "ab") as file:
                file.write(b"" if file.tell() else csv_lines([head]))
                for key in sorted(parts, key=lambda key: self._corpus.place_of(key).start):
                    file.write(lines(recording, self._corpus.utt2spk[key], parts[key]))
        if self._phones:
            self._write_textgrid(folder / "textgrids", recording, parts, *self._phones)

    def _write_textgrid(
        self, folder: Path, recording: str, parts: dict[str, Transcript], pause: str, as_mfa: bool
    ) -> None:
        corpus, speakers = self._corpus, defaultdict[str, list[Transcript]](list)
        for key, transcript in parts.items():
            name = corpus.speaker_name(key) if as_mfa else corpus.utt2spk[key]
            speakers[name].append(in_mfa_style(transcript, pause) if as_mfa else transcript)
        path = folder / f"{corpus.relative_name(min(parts))}.TextGrid"
        # Two recordings can differ only in their endings.
        if not as_mfa or len(encode(path.name)) > 255 or path.exists():
            path = folder / textgrid_name(recording)
        kept = corpus.folder.tiers.get(recording, ()) if corpus.folder else ()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(textgrid(speakers, self._seconds.get(recording, 0.0), kept, as_mfa))
        self.origins[path.relative_to(folder.parent)] = self._origin(min(parts))

    def _origin(self, key: str) -> str:
        """A recording is known by its bytes, or else by its entry in Kaldi's table."""
        source = self._corpus.place_of(key).source or self._corpus.places.get(key, "")
        if os.path.isfile(source):
            return digest(Path(source).resolve())[:16]
        return hashlib.sha256(encode(source)).hexdigest()[:16]

    def put(self, folder: Path, result: SpeakerResult) -> None:
        for key in sorted(self._corpus.spk2utt[result.key], key=encode):
            place = self._corpus.place_of(key)
            if transcript := result.transcripts.get(key):
                self.words[key] = [word.label for word in transcript.words]
                self._parts[place.recording][key] = transcript.moved(place.start)
                if seconds := result.headers.get(key, Header()).seconds:
                    self._seconds[place.recording] = seconds
            elif place.end and key in result.fits:
                # Or the worst place in a recording would be the one without a mark.
                row = WordRow(UNTRANSCRIBED, "", place.start, place.end, 0.0)
                self._parts[place.recording][key] = Transcript([], [], place.end, rows=[row])
            self._waiting[place.recording] -= 1
            if not self._waiting[place.recording] and place.recording in self._parts:
                self._write(folder, place.recording)

    def finish(self, folder: Path, failed: dict[str, str]) -> None:
        write_words(folder / "text", self.words)
        write_lines(folder / "utt2spk", self._corpus.utt2spk)
        write_lines(folder / "failed.txt", failed)
        places = {key: self._corpus.place_of(key) for key in self._corpus.utt2spk}
        sources = {
            key: f"{at.recording} {self._channel(key)} {at.start:.3f} "
            + " ".join((at.source or self._corpus.places.get(key, "")).splitlines())
            for key, at in places.items()
        }
        write_lines(folder / "sources.txt", sources)


def write_words(path: Path, table: dict[str, list[str]]) -> None:
    write_lines(path, {key: " ".join(words) for key, words in table.items()})
