"""Whose speech there is and where: a Kaldi data folder, or a plain folder of recordings."""

import contextlib
import logging
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from ..errors import KaldiMllrError, Unusable, counted, first_few
from ..io.audio import ENDINGS, Clip, stated_seconds
from ..io.exp_dir import AudioOptions
from ..io.files import FileName, plain
from ..io.kaldi.recipe import existing
from ..io.layouts.tiers import parse_name
from ..io.recordings import read_clips, read_segments
from ..io.stream import encode
from ..io.text import read_keyed, read_spk2utt
from ..io.transcripts import textgrid_name
from .plain_folder import PlainFolder, as_key
from .vocabulary import Vocabulary

log = logging.getLogger(__name__)
_CURE = "Give a Kaldi data folder with feats.scp or wav.scp, or a folder of recordings."
# The summary estimates the length of the speech from this many recordings' headers.
_SAMPLE = 200


class Corpus:
    """Stored features have ``places``, and audio has ``clips``.

    ``left_out`` says why an utterance belongs to no speaker. ``folder`` is None for Kaldi's.
    """

    def __init__(
        self,
        path: FileName,
        options: AudioOptions = AudioOptions(),  # noqa: B008
        with_texts: bool = False,
        with_labels: bool = True,
    ) -> None:
        self.path = path = Path(path)
        self.encoding, self._with_labels = options.encoding, with_labels
        self.folder: PlainFolder | None = None
        self.clips: dict[str, Clip] | None = None
        self.left_out: dict[str, str] = {}
        self.places: dict[str, str] = {}
        has_audio, has_features = ((path / name).exists() for name in ("wav.scp", "feats.scp"))
        if has_features and not (options.mfcc_config and has_audio):
            self.table = self.file("feats.scp")
            self.places = read_keyed(self.table)
            self.spk2utt = self._speakers(list(self.places))
        elif has_audio:
            self.table, self.clips = self.file("wav.scp"), read_clips(path)
            self.spk2utt = self._speakers(list(self.clips))
        elif path.is_dir() or (path.is_file() and path.suffix.lower() in ENDINGS):
            self.table, self.folder = str(path), PlainFolder(path, options, with_texts)
            entries = self.folder.entries
            self.clips = {key: entry.clip for key, entry in entries.items()}
            self.spk2utt = _grouped({key: as_key(entry.speaker) for key, entry in entries.items()})
        else:
            problem = "is not a folder or a recording" if path.exists() else "does not exist"
            raise KaldiMllrError(f"{path} {problem}.\n{_CURE}")
        if not any(self.spk2utt.values()):
            if self.is_kaldis and (path / "segments").is_file() and not self._segments:
                raise KaldiMllrError(f"{path / 'segments'} is empty.\nFill it, or remove it.")
            raise KaldiMllrError(f"{path} holds no speech.\n{_CURE}")
        self.utt2spk = {key: name for name, keys in self.spk2utt.items() for key in keys}
        for name in ("transcripts", "tiers", "speaker_characters"):
            if self.is_kaldis and getattr(options, name):
                flag = name.replace("_", "-")
                log.warning("--%s has no effect, since %s is a Kaldi data folder", flag, path)

    def _estimated_seconds(self) -> float:
        """From segments and headers, or 0 if they do not tell."""
        clips = [self.place_of(key) for key in self.utt2spk]
        whole = [clip for clip in clips if clip.end is None]
        sampled = [stated_seconds(clip.source) for clip in whole[:: 1 + len(whole) // _SAMPLE]]
        if 2 * len(known := [seconds for seconds in sampled if seconds]) < len(sampled):
            return 0.0
        cut = sum(clip.end - clip.start for clip in clips if clip.end is not None)
        return cut + len(whole) * sum(known) / max(len(known), 1)

    def summary(self, seconds: float | None = None) -> tuple[str, str]:
        """A sentence on the speech, whose length is estimated unless it is given, and one on where
        its transcripts are."""
        recordings = {self.place_of(key).recording for key in self.utt2spk}
        is_segmented = len(recordings) < len(self.utt2spk)
        sizes = [counted(len(self.utt2spk), "utterance")] if is_segmented else []
        if seconds := self._estimated_seconds() if seconds is None else seconds:
            sizes.append(f"{seconds / 3600:.2f} hours" if seconds > 360 else f"{seconds:.0f} s")
        speech = f"Found {counted(len(recordings), 'recording')}"
        if self.folder:
            named_by = " and ".join(self.folder.speaker_sources)
            sources = [f"{where}: {count}" for where, count in self.folder.layouts.most_common()]
        else:
            tables = (name for name in ("spk2utt", "utt2spk") if (self.path / name).exists())
            named_by = next(tables, "their recordings")
            count = len(self.text.keys() & self.utt2spk.keys()) if self._has_text() else 0
            sources = [f"{self.path / 'text'}: {count}"] if count else []
        if self._with_labels:
            speech += f" of {counted(len(self.spk2utt), 'speaker')}, named by {named_by}: "
            speech += first_few(list(self.spk2utt), 8)
        speech += f" ({', '.join(sizes)})." if sizes else "."
        more = f", and {len(sources) - 4} more" if len(sources) > 4 else ""
        return speech, f"Transcripts from {', '.join(sources[:4])}{more}." if sources else ""

    def _has_text(self) -> bool:
        """A damaged one matters only to those who need it."""
        with contextlib.suppress(KaldiMllrError):
            return bool(self.text)
        return False

    def log_summary(self, with_texts: bool) -> None:
        for line in filter(None, self.summary()):
            log.info("%s", line)
        if not (self.folder and with_texts):
            return
        for why, names in self.folder.unused.items():
            log.warning("not used, since %s: %s", why, first_few(names, 5), extra={"kind": why})

    def warn_of_boundaries(self) -> None:
        """For work that takes only the words from a TextGrid."""
        grids = self.folder.tiers if self.folder else {}
        if names := [
            n
            for n, tiers in grids.items()
            if any(parse_name(t.name).kind == "phones" for t in tiers)
        ]:
            log.warning(
                "the phone boundaries in the TextGrids of %s are not used, only their words; "
                "align --corrected=DIR keeps boundaries and learns from them",
                first_few(names, 5),
            )

    def relative_name(self, key: str) -> str:
        """That of the utterance's recording within a folder of recordings, without its ending."""
        clip = self.place_of(key)
        if not self.folder:
            return textgrid_name(clip.recording).removesuffix(".TextGrid")
        return Path(clip.source).relative_to(self.folder.top).with_suffix("").as_posix()

    def speaker_name(self, key: str) -> str:
        """As it was written."""
        written = self.folder.entries[key].speaker if self.folder else ""
        return written if as_key(written) == self.utt2spk[key] else self.utt2spk[key]

    def regroup(self, spk2utt: dict[str, list[str]], left_out: dict[str, str]) -> None:
        self.spk2utt, self.left_out = spk2utt, left_out
        self.utt2spk = {key: name for name, keys in spk2utt.items() for key in keys}

    @property
    def is_flat(self) -> bool:
        """Whether its recordings count as one speaker's only since they share a folder."""
        sources = self.folder.speaker_sources if self.folder else ()
        return len(self.spk2utt) == 1 and set(sources) == {"folders"}

    @property
    def is_kaldis(self) -> bool:
        return self.folder is None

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
            return _grouped({key: self.place_of(key).recording for key in keys})
        listed = {key for utterances in speakers.values() for key in utterances}
        if unlisted := [key for key in keys if key not in listed]:
            self.left_out = dict.fromkeys(unlisted, "it has no speaker in spk2utt or utt2spk")
            log.warning(
                "%d utterances of %s have no speaker, and are left out: %s",
                len(unlisted),
                self.table,
                first_few(unlisted, 5),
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
        return bool(self.folder.layouts if self.folder else self.text)

    def transcript(self, key: str) -> str:
        """As it was typed. In Kaldi's ``text``, bytes that are not UTF-8 pass through."""
        if self.folder:
            return self.folder.transcript(key)
        if key not in self.text:
            raise Unusable(f"it has no transcript in {self.path / 'text'}")
        return self.text[key]

    def transcript_place(self, key: str) -> str:
        """For a message: where to look for an utterance's words."""
        entry = self.folder.entries[key] if self.folder else None
        if entry and entry.clip.end is not None:
            return f"{entry.source} at {entry.clip.start:.1f} s"
        return f"{entry.source if entry else self.path / 'text'}, {key}"


def _grouped(utt2spk: dict[str, str]) -> dict[str, list[str]]:
    speakers: dict[str, list[str]] = {}
    for key in sorted(utt2spk, key=lambda key: (encode(utt2spk[key]), encode(key))):
        speakers.setdefault(utt2spk[key] or key, []).append(key)
    return speakers


def references(corpus: Corpus, words: Iterable[str]) -> dict[str, list[str]]:
    """The transcripts that there are, spelt as a graph's ``words`` are, to score against."""
    vocabulary, transcripts = Vocabulary(words, corpus.encoding), {}
    for key in corpus.utt2spk:
        with contextlib.suppress(Unusable):
            transcripts[key] = vocabulary.words(corpus.transcript(key))
    return transcripts
