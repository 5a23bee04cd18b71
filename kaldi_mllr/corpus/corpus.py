"""Whose speech there is and where: a Kaldi data folder, or a plain folder of recordings."""

from __future__ import annotations

import contextlib
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, count
from pathlib import Path

from ..errors import KaldiMllrError, Unusable, counted, some_of
from ..io.audio import ENDINGS, Clip, count_channels, stated_seconds
from ..io.files import FileName, plain
from ..io.kaldi.recipe import existing
from ..io.plain_folder import Recording, as_key, find_recordings
from ..io.recordings import read_clips, read_segments
from ..io.stream import encode
from ..io.text import read_keyed, read_spk2utt, read_typed
from ..io.textgrid import Tier, parse_textgrid
from ..speaker.transcript import Interval
from .vocabulary import Vocabulary

log = logging.getLogger(__name__)
# TIMIT starts a transcript with its first and last sample.
_SAMPLE_NUMBERS = re.compile(r"\A\s*0\s+[0-9]{4,}\s")
_ALIGNED_TIER = re.compile(r"(?i)(?:(.+) - )?(words|phones|doubtful)(?: [0-9]+)?")
_CURE = "Give a Kaldi data folder with feats.scp or wav.scp, or a folder of recordings."


class Corpus:
    """Stored features are used unless ``prefer_audio``. They have ``places``, and audio ``clips``.

    ``left_out`` says why an utterance belongs to no speaker. For work ``with_texts``, a recording
    that has a TextGrid is cut into its intervals, and ``tiers`` keeps those of each recording.
    """

    def __init__(
        self,
        path: FileName,
        prefer_audio: bool = False,
        encoding: str | None = None,
        with_texts: bool = False,
        with_labels: bool = True,
    ) -> None:
        self.path = path = Path(path)
        self.encoding, self._with_labels = encoding, with_labels
        self.tiers: dict[str, list[Tier]] = {}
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
            self.table, self._recordings = str(path), find_recordings(path, encoding, with_texts)
            files = len(self._recordings)
            if with_texts:
                self._recordings = dict(chain(*map(self._utterances, self._recordings.values())))
            self.clips = {key: found.clip for key, found in self._recordings.items()}
            self.spk2utt = _grouped({key: found.speaker for key, found in self._recordings.items()})
            if self.clips and with_labels:
                log.info(
                    "Found %s of %s, one for each %s: %s.",
                    counted(files, "recording"),
                    counted(len(self.spk2utt), "speaker"),
                    "folder or tier" if self.tiers else "folder",
                    some_of(list(self.spk2utt), 8),
                )
        else:
            problem = "is not a folder or a recording" if path.exists() else "does not exist"
            raise KaldiMllrError(f"{path} {problem}.\n{_CURE}")
        if not any(self.spk2utt.values()):
            if self.is_kaldis and (path / "segments").is_file() and not self._segments:
                raise KaldiMllrError(f"{path / 'segments'} is empty.\nFill it, or remove it.")
            raise KaldiMllrError(f"{path} holds no speech.\n{_CURE}")
        self.utt2spk = {key: name for name, keys in self.spk2utt.items() for key in keys}

    def _utterances(self, recording: Recording) -> Iterator[tuple[str, Recording]]:
        """As the Montreal Forced Aligner has it: a tier is a speaker, and an interval an
        utterance."""
        clip, spoken = recording.clip, []
        if _is_textgrid(recording.transcript):
            # ``transcript`` says what is wrong with one that cannot be read.
            with contextlib.suppress(KaldiMllrError):
                self.tiers[clip.recording] = self._textgrid(recording)
                spoken = _spoken_tiers(self.tiers[clip.recording])
        if not any(tier.intervals for tier in spoken):
            yield clip.recording, recording
            return
        is_call = len(spoken) % 2 == 0 and count_channels(clip) == 2
        numbers = count(1)
        for rank, (name, intervals, _) in enumerate(spoken):
            channel = 2 * rank // len(spoken) if is_call else -1
            for label, start, end in intervals:
                part = replace(clip, start=start, end=end, channel=channel)
                found = Recording(
                    as_key(name.strip()) or recording.speaker, part, recording.transcript, label
                )
                yield f"{clip.recording}#{next(numbers):04}", found

    def _textgrid(self, recording: Recording) -> list[Tier]:
        return parse_textgrid(read_typed(plain(recording.transcript or ""), self.encoding))

    def regroup(self, spk2utt: dict[str, list[str]], left_out: dict[str, str]) -> None:
        self.spk2utt, self.left_out = spk2utt, left_out
        self.utt2spk = {key: name for name, keys in spk2utt.items() for key in keys}

    @property
    def is_flat(self) -> bool:
        """Whether its recordings count as one speaker's only since they share a folder."""
        return not self.is_kaldis and len(self.spk2utt) == 1 and not self.tiers

    @property
    def is_kaldis(self) -> bool:
        return not self._recordings

    def file(self, name: str) -> str:
        return plain(existing(self.path, name, _CURE))

    def _speakers(self, keys: list[str]) -> dict[str, list[str]]:
        if not self._with_labels:
            return {key: [key] for key in keys}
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

    def recording_lengths(self) -> dict[str, float]:
        """In seconds, for segments whose features are stored: from reco2dur, or a plain file."""
        lengths: dict[str, float] = {}
        if self.clips is None and self._segments:
            with contextlib.suppress(KaldiMllrError):
                sources = read_keyed(self.file("wav.scp"))
                lengths |= {name: stated_seconds(source) for name, source in sources.items()}
            with contextlib.suppress(KaldiMllrError, ValueError):
                lengths |= {k: float(v) for k, v in read_keyed(self.file("reco2dur")).items()}
        return lengths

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

    def transcript(self, key: str) -> str:
        """As it was typed. In Kaldi's ``text``, bytes that are not UTF-8 pass through."""
        if self.is_kaldis:
            if key not in self.text:
                raise Unusable(f"it has no transcript in {self.path / 'text'}")
            return self.text[key]
        if (found := self._recordings[key]).text is not None:
            return found.text
        if (path := found.transcript) is None:
            raise Unusable("it has no transcript: as .txt, .lab or .TextGrid, or in a list")
        try:
            if not _is_textgrid(path):
                return _SAMPLE_NUMBERS.sub("", read_typed(plain(path), self.encoding))
            said = [
                each for tier in _spoken_tiers(self._textgrid(found)) for each in tier.intervals
            ]
            return " ".join(each.label for each in sorted(said, key=lambda each: each.start))
        except KaldiMllrError as error:
            reason = " ".join(str(error).replace(f"{path}: ", "").splitlines())
            raise Unusable(f"its transcript cannot be read: {path}: {reason}") from None


def _is_textgrid(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".textgrid"


def _spoken_tiers(tiers: list[Tier]) -> list[Tier]:
    """Those that hold a speaker's utterances. An earlier alignment's words make one utterance."""
    timed = {t.name: match for t in tiers if (match := _ALIGNED_TIER.fullmatch(t.name))}
    spoken = [
        t for t in tiers if not (t.has_points or t.name in timed or t.name.lower() == "notes")
    ]
    if spoken:
        return spoken
    return [
        Tier(
            timed[name][1] or "",
            [Interval(" ".join(w.label for w in words), 0, words[-1].end + 0.2)],
        )
        for name, words, _ in tiers
        if words and name in timed and timed[name][2].lower() == "words"
    ]


def _grouped(utt2spk: dict[str, str]) -> dict[str, list[str]]:
    speakers: dict[str, list[str]] = {}
    for key in sorted(utt2spk, key=lambda key: (encode(utt2spk[key]), encode(key))):
        speakers.setdefault(utt2spk[key] or key, []).append(key)
    return speakers


def references(corpus: Corpus, words: Iterable[str]) -> dict[str, list[str]]:
    """The transcripts that there are, spelt as a graph's ``words`` are, to score against."""
    vocabulary, found = Vocabulary(words, corpus.encoding), {}
    for key in corpus.utt2spk:
        with contextlib.suppress(Unusable):
            found[key] = vocabulary.words(corpus.transcript(key))
    return found
