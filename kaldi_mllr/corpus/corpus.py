"""Whose speech there is and where: a Kaldi data folder, or a plain folder of recordings."""

from __future__ import annotations

import contextlib
import logging
import re
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from ..errors import KaldiMllrError, Unusable, counted, some_of
from ..io.audio import ENDINGS, Clip
from ..io.files import FileName, plain
from ..io.kaldi.recipe import existing
from ..io.recordings import Recording, find_recordings, read_clips, read_segments
from ..io.stream import decode, encode
from ..io.text import read_keyed, read_spk2utt, read_text
from .vocabulary import Vocabulary

log = logging.getLogger(__name__)
# TIMIT starts a transcript with its first and last sample.
_SAMPLE_NUMBERS = re.compile(r"\A\s*0\s+[0-9]{4,}\s")
_CURE = "Give a Kaldi data folder with feats.scp or wav.scp, or a folder of recordings."


class Corpus:
    """Stored features are used unless ``prefer_audio``. They have ``places``, and audio ``clips``.

    ``left_out`` says why an utterance belongs to no speaker.
    """

    def __init__(self, path: FileName, prefer_audio: bool = False) -> None:
        self.path = path = Path(path)
        self.clips: dict[str, Clip] | None = None
        self.left_out: dict[str, str] = {}
        self.places: dict[str, str] = {}
        self._recordings: dict[str, Recording] = {}
        has_audio, has_features = ((path / name).exists() for name in ("wav.scp", "feats.scp"))
        if has_features and not (prefer_audio and has_audio):
            self.table = self.file("feats.scp")
            self.places = read_keyed(self.table)
            self.spk2utt = self._speakers(list(self.places))
        elif has_audio:
            self.table, self.clips = self.file("wav.scp"), read_clips(path)
            self.spk2utt = self._speakers(list(self.clips))
        elif path.is_dir() or (path.is_file() and path.suffix.lower() in ENDINGS):
            self.table, self._recordings = str(path), find_recordings(path)
            self.clips = {key: found.clip for key, found in self._recordings.items()}
            self.spk2utt = _grouped({key: found.speaker for key, found in self._recordings.items()})
            if self.clips:
                log.info(
                    "Found %s of %s, one for each folder: %s.",
                    counted(len(self.clips), "recording"),
                    counted(len(self.spk2utt), "speaker"),
                    some_of(list(self.spk2utt), 8),
                )
        else:
            problem = "is not a folder or a recording" if path.exists() else "does not exist"
            raise KaldiMllrError(f"{path} {problem}.\n{_CURE}")
        if not any(self.spk2utt.values()):
            raise KaldiMllrError(f"{path} holds no speech.\n{_CURE}")
        self.utt2spk = {key: name for name, keys in self.spk2utt.items() for key in keys}

    @property
    def is_kaldis(self) -> bool:
        return not self._recordings

    def file(self, name: str) -> str:
        return plain(existing(self.path, name, _CURE))

    def _speakers(self, keys: list[str]) -> dict[str, list[str]]:
        if (self.path / "spk2utt").exists():
            speakers = read_spk2utt(self.file("spk2utt"))
        elif (self.path / "utt2spk").exists():
            speakers = _grouped(read_keyed(self.file("utt2spk")))
        else:
            log.info("%s has no spk2utt or utt2spk, so each recording is a speaker.", self.path)
            return _grouped({key: self.place_of(key).recording for key in keys})
        listed = {key for own in speakers.values() for key in own}
        if stray := [key for key in keys if key not in listed]:
            self.left_out = dict.fromkeys(stray, "it has no speaker in spk2utt or utt2spk")
            log.warning(
                "%d utterances of %s have no speaker, and are left out: %s",
                len(stray),
                self.table,
                some_of(stray, 5),
            )
        return speakers

    @cached_property
    def _segments(self) -> dict[str, Clip]:
        return read_segments(self.path) if (self.path / "segments").is_file() else {}

    def place_of(self, key: str) -> Clip:
        """The recording that the utterance is part of, and where it starts."""
        return (self.clips or self._segments).get(key) or Clip(key, "")

    @cached_property
    def text(self) -> dict[str, str]:
        return read_keyed(self.file("text")) if (self.path / "text").is_file() else {}

    @property
    def has_transcripts(self) -> bool:
        return (
            bool(self.text)
            if self.is_kaldis
            else any(r.transcript for r in self._recordings.values())
        )

    def transcript(self, key: str, legacy: bool = True) -> str:
        """As it was typed. With ``legacy``, bytes that are not UTF-8 are read as Windows-1252."""
        if self.is_kaldis:
            if key not in self.text:
                raise Unusable(f"it has no transcript in {self.path / 'text'}")
            return decode(encode(self.text[key]), legacy)
        if (path := self._recordings[key].transcript) is None:
            raise Unusable("it has no transcript beside it, as .txt or .lab")
        try:
            return _SAMPLE_NUMBERS.sub("", read_text(plain(path), legacy=legacy))
        except KaldiMllrError as error:
            raise Unusable(f"its transcript cannot be read: {str(error).splitlines()[0]}") from None


def _grouped(utt2spk: dict[str, str]) -> dict[str, list[str]]:
    speakers: dict[str, list[str]] = {}
    for key in sorted(utt2spk, key=lambda key: (encode(utt2spk[key]), encode(key))):
        speakers.setdefault(utt2spk[key] or key, []).append(key)
    return speakers


def references(corpus: Corpus, words: Iterable[str]) -> dict[str, list[str]]:
    """The transcripts that there are, spelt as a graph's ``words`` are, to score against."""
    vocabulary, found = Vocabulary(words), {}
    for key in corpus.utt2spk:
        with contextlib.suppress(Unusable):
            found[key] = vocabulary.words(corpus.transcript(key, legacy=not corpus.is_kaldis))
    return found
