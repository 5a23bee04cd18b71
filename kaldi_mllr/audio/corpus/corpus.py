"""Whose speech there is and where: any Kaldi data folder, or a plain folder of recordings."""

import contextlib
import logging
from collections.abc import Iterable
from pathlib import Path

from ...base import limits
from ...base.word_errors import unscorable
from ...errors import KaldiMllrError, Unusable, counted, first_few
from ...kaldi.files import FileName
from ...kaldi.folders.corpus import CURE, Corpus, grouped
from ...kaldi.folders.exp_dir import AudioOptions
from ...kaldi.text import read_keyed, split_words
from ...kaldi.wav_scp import read_clips
from ..lexicon.vocabulary import Vocabulary
from ..recording import ENDINGS, Audio, read_audio, stated_seconds
from ..results.files import textgrid_name
from .layouts.tiers import parse_name
from .plain_folder import PlainFolder, as_key

log = logging.getLogger(__name__)
# The summary estimates the length of the speech from this many recordings' headers.
_SAMPLE = 200


class AudioCorpus(Corpus):
    """``folder`` is None for Kaldi's."""

    def __init__(
        self,
        path: FileName,
        options: AudioOptions = AudioOptions(),  # noqa: B008
        with_texts: bool = False,
        with_labels: bool = True,
    ) -> None:
        self.encoding, self._options, self._with_texts = options.encoding, options, with_texts
        self.folder: PlainFolder | None = None
        super().__init__(path, with_labels)
        for name in ("transcripts", "tiers", "columns", "time_unit", "speaker_characters"):
            if self.is_kaldis and getattr(options, name):
                flag = name.replace("_", "-")
                log.warning("--%s has no effect, since %s is a Kaldi data folder", flag, path)

    def _read(self) -> dict[str, list[str]]:
        path = self.path
        has_audio, has_features = ((path / name).exists() for name in ("wav.scp", "feats.scp"))
        if has_features and not (self._options.mfcc_config and has_audio):
            return super()._read()
        if has_audio:
            if warps := [file for file in (path / "spk2warp", path / "utt2warp") if file.exists()]:
                raise KaldiMllrError(
                    f"{warps[0]} asks for VTLN, which is not applied to audio here.\n"
                    "Make the features with steps/make_mfcc.sh, which applies it."
                )
            self.table, self.clips = self.file("wav.scp"), read_clips(path)
            return self._speakers(list(self.clips))
        if not (path.is_dir() or (path.is_file() and path.suffix.lower() in ENDINGS)):
            problem = "is not a folder or a recording" if path.exists() else "does not exist"
            raise KaldiMllrError(f"{path} {problem}.\n{CURE}")
        self.folder = PlainFolder(path, self._options, self._with_texts)
        if not (entries := self.folder.entries):
            raise KaldiMllrError(f"{path} holds no speech.\n{CURE}")
        self.clips = {key: entry.clip for key, entry in entries.items()}
        speakers = grouped({key: as_key(entry.speaker) for key, entry in entries.items()})
        self.is_flat = len(speakers) == 1 and set(self.folder.speaker_sources) == {"folders"}
        return speakers

    def audio(self, key: str, channel: int) -> Audio:
        if not (clip := self.place_of(key)).source:
            raise Unusable(f"it has no recording in {self.table}")
        return read_audio(clip, channel)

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

    @property
    def is_kaldis(self) -> bool:
        return self.folder is None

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

    @property
    def has_transcripts(self) -> bool:
        return bool(self.folder.layouts if self.folder else self._has_text())

    def transcript(self, key: str) -> str:
        text = self.folder.transcript(key) if self.folder else super().transcript(key)
        if max(map(len, text.split()), default=0) > limits.WORD_LETTERS:
            raise Unusable(f"its transcript has a word of over {limits.WORD_LETTERS} letters")
        return text

    def transcript_place(self, key: str) -> str:
        """For a message: where to look for an utterance's words."""
        entry = self.folder.entries[key] if self.folder else None
        if entry and entry.clip.end is not None:
            return f"{entry.source} at {entry.clip.start:.1f} s"
        return f"{entry.source if entry else self.path / 'text'}, {key}"


def references(corpus: AudioCorpus, words: Iterable[str]) -> dict[str, list[str]]:
    """The transcripts that there are, to score against: as compute-wer takes Kaldi's, and otherwise
    spelt as a graph's ``words`` are."""
    vocabulary, texts = Vocabulary(words, corpus.encoding), {}
    for key in corpus.utt2spk:
        with contextlib.suppress(Unusable):
            texts[key] = corpus.transcript(key)
    typed = {key: split_words(text) for key, text in texts.items()}
    if corpus.is_kaldis and not unscorable(typed, vocabulary):
        return typed
    return {key: vocabulary.words(text) for key, text in texts.items()}
