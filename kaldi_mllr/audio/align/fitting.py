"""The stretches that fit their transcripts, as a Kaldi data folder to train on."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, groupby, pairwise
from pathlib import Path
from typing import NamedTuple

from ...adapt.fit.verifier import Verdict
from ...adapt.task import Fit, SpeakerResult
from ...gmm.front_end import FrontEnd
from ...kaldi.folders.data_dir import write_speakers
from ...kaldi.front_end import write_mfcc_config
from ...kaldi.stream import encode
from ...kaldi.text import write_lines
from ...kaldi.wav_scp import Header, kaldi_source, read_clips
from ..corpus.corpus import AudioCorpus
from ..results.transcript import Interval, Transcript
from .confidence import GUESS_CONFIDENCE

# A stretch keeps this much of the pause on either side, and is cut at a pause once it is this long.
_PAUSE_SECONDS, _LONG_SECONDS = 0.2, 15.0
# A shorter stretch between doubtful words may fit by chance.
_MIN_WORDS = 3


class _Stretch(NamedTuple):
    """The ``number``th of an utterance of so many ``frames``."""

    speaker: str
    key: str
    number: int
    span: Interval
    frames: int


def stretches(transcript: Transcript, fit: Fit) -> Iterator[Interval]:
    """Each with its words as its label."""
    rows, words = transcript.rows, iter(fit.words.tolist())
    are_sure = [
        bool(row.written) and next(words) and row.confidence > GUESS_CONFIDENCE for row in rows
    ]
    heard = [row.start is not None or row.is_missing for row in rows]
    rows, are_sure = [*compress(rows, heard)], [*compress(are_sure, heard)]
    if fit.verdict < Verdict.FITS:
        return
    if all(are_sure) and transcript.duration < 2 * _LONG_SECONDS:
        yield Interval(transcript.text, 0.0, transcript.duration)
        return
    timed = [
        Interval(r.word, r.start, r.end) for r in rows if r.start is not None and r.end is not None
    ]
    # Each word with its share of the pauses around it.
    middles = [
        0.0,
        *((a.end + b.start) / 2 for a, b in pairwise(timed)),
        transcript.duration,
    ]
    padded = iter(
        Interval(word, max(start - _PAUSE_SECONDS, before), min(end + _PAUSE_SECONDS, after))
        for (word, start, end), before, after in zip(timed, middles, middles[1:], strict=False)
    )
    for is_sure, run in groupby(zip(are_sure, rows, strict=True), lambda pair: pair[0]):
        parts: list[list[Interval]] = [[]]
        for word in [next(padded) for _, row in run if row.start is not None]:
            if parts[-1] and word.start > max(
                parts[-1][-1].end, parts[-1][0].start + _LONG_SECONDS
            ):
                parts.append([])
            parts[-1].append(word)
        for part in (part for part in parts if is_sure and len(part) >= _MIN_WORDS):
            yield Interval(" ".join(word.label for word in part), part[0].start, part[-1].end)


def _names(stretches: list[_Stretch]) -> list[str]:
    """Kaldi wants utterances to sort as their speakers do. With "Ann" and "Ann-Marie" a hyphen will
    not do."""
    usual = [
        f"{speaker}-{key.removeprefix(f'{speaker}-')}-{number:04}"
        for speaker, key, number, *_ in stretches
    ]
    pairs = sorted(
        (encode(name), encode(s.speaker)) for name, s in zip(usual, stretches, strict=True)
    )
    if all(a[0] < b[0] and a[1] <= b[1] for a, b in pairwise(pairs)):
        return usual
    return [f"{speaker}!{key}-{number:04}" for speaker, key, number, *_ in stretches]


def _exact(seconds: float) -> str:
    """With as many decimals as it takes to name a sample."""
    return re.sub("0{1,3}$", "", f"{seconds:.6f}")


class FittingWriter:
    def __init__(self, corpus: AudioCorpus, framing: FrontEnd) -> None:
        self._corpus, self._framing, self._stretches = corpus, framing, list[_Stretch]()
        self._headers: dict[str, Header] = {}

    def put(self, result: SpeakerResult) -> None:
        self._headers |= result.headers
        shift = self._framing.shift
        for key, transcript in result.transcripts.items():
            for number, span in enumerate(stretches(transcript, fit := result.fits[key]), 1):
                # It starts on one of our frames, so that Kaldi's frames are the same.
                span = span._replace(start=int(span.start / shift + 1e-6) * shift)
                self._stretches.append(_Stretch(result.key, key, number, span, len(fit.frames)))

    def _audio_tables(self, named: dict[str, _Stretch]) -> dict[str, dict[str, str]]:
        """Each channel is a recording of its own, since Kaldi's checks refuse a fifth field."""
        corpus, sources, segments = self._corpus, dict[str, str](), {}
        clips = corpus.clips or read_clips(corpus.path)
        for name, (_, key, _, (_, start, end), _) in named.items():
            clip, header = clips.get(key) or corpus.place_of(key), self._headers.get(key, Header())
            recording = f"{clip.recording}-{clip.channel}" if clip.channel >= 0 else clip.recording
            if clip.channel < 0 < header.channels - 1:
                clip = replace(clip, channel=self._framing.mfcc["channel"])
            if recording not in sources:
                sources[recording] = kaldi_source(clip, header, self._framing.rate)
            segments[name] = f"{recording} {_exact(clip.start + start)} {_exact(clip.start + end)}"
        return {"wav.scp": sources, "segments": segments}

    def _feature_table(self, named: dict[str, _Stretch]) -> dict[str, str]:
        places, shift = {}, self._framing.shift
        for name, (_, key, _, (_, start, end), frames) in named.items():
            place, _, earlier = self._corpus.places[key].rstrip("]").partition("[")
            rows, comma, columns = earlier.partition(",")
            first = int(rows.partition(":")[0]) if rows[:1].isdigit() else 0
            last = min(round(end / shift), frames) - 1
            places[name] = f"{place}[{first + round(start / shift)}:{first + last}{comma}{columns}]"
        return places

    def write(self, folder: Path) -> None:
        if not self._stretches:
            return
        corpus, speakers = self._corpus, dict[str, list[str]]()
        named = dict(zip(_names(self._stretches), self._stretches, strict=True))
        tables = {"text": {name: stretch.span.label for name, stretch in named.items()}}
        if not corpus.is_kaldis or (corpus.path / "wav.scp").exists():
            tables |= self._audio_tables(named)
        if corpus.places:
            tables["feats.scp"] = self._feature_table(named)
        for name, stretch in named.items():
            speakers.setdefault(stretch.speaker, []).append(name)
        (folder := folder / "fitting").mkdir()
        write_speakers(folder, speakers)
        for name, table in tables.items():
            write_lines(folder / name, table)
        if corpus.clips is not None:
            write_mfcc_config(folder / "mfcc.conf", self._framing.mfcc)
