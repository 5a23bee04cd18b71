"""The stretches that fit their transcripts, as a Kaldi data folder to train on."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from itertools import groupby, pairwise
from pathlib import Path

from ..corpus.corpus import Corpus
from ..io.audio import Clip
from ..io.files import plain
from ..io.kaldi.data_dir import write_speakers
from ..io.text import read_keyed, write_lines
from ..speaker.transcript import DOUBTFUL, Interval, Transcript, WordRow

FILES = tuple(
    f"fitting/{name}" for name in ("text", "utt2spk", "spk2utt", "wav.scp", "segments", "feats.scp")
)
# A stretch keeps this much of the pause on either side, and is cut at a pause once it is this long.
_PAUSE_SECONDS, _LONG_SECONDS = 0.2, 15.0
# A shorter stretch between doubtful words may fit by chance.
_FEWEST_WORDS = 3


def _is_sure(row: WordRow) -> bool:
    return row.start is not None and row.confidence >= DOUBTFUL


def stretches(transcript: Transcript) -> Iterator[Interval]:
    """Each with its words as its label."""
    rows = transcript.rows
    if all(map(_is_sure, rows)) and transcript.duration < 2 * _LONG_SECONDS:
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
    for is_sure, run in groupby(rows, _is_sure):
        parts: list[list[Interval]] = [[]]
        for word in [next(padded) for row in run if row.start is not None]:
            if parts[-1] and word.start > max(
                parts[-1][-1].end, parts[-1][0].start + _LONG_SECONDS
            ):
                parts.append([])
            parts[-1].append(word)
        for part in (part for part in parts if is_sure and len(part) >= _FEWEST_WORDS):
            yield Interval(" ".join(word.label for word in part), part[0].start, part[-1].end)


def _as_wav(clip: Clip, rate: int) -> str:
    """A command that gives Kaldi the 16-bit WAV that it needs."""
    pick = f"-af 'pan=mono|c0=c{clip.channel}'" if clip.channel >= 0 else "-ac 1"
    name = shlex.quote(f"file:{Path(clip.source).absolute()}")
    return f"ffmpeg -nostdin -loglevel error -i {name} {pick} -ar {rate} -f wav - |"


class FittingWriter:
    def __init__(self, corpus: Corpus, rate: int, shift: float) -> None:
        self._corpus, self._rate, self._shift = corpus, rate, shift
        self._found: dict[str, tuple[str, Interval, int]] = {}

    def put(self, speaker: str, key: str, transcript: Transcript, frames: int) -> None:
        # Kaldi wants an utterance's name to start with its speaker's.
        name = key if key.startswith(f"{speaker}-") else f"{speaker}-{key}"
        for number, stretch in enumerate(stretches(transcript), 1):
            self._found[f"{name}-{number:04}"] = (key, stretch, frames)

    def _audio_tables(self) -> dict[str, dict[str, str]]:
        corpus, sources, segments = self._corpus, {}, {}
        listed = read_keyed(plain(corpus.path / "wav.scp")) if corpus.is_kaldis else {}
        for name, (key, (_, start, end), _) in self._found.items():
            clip = corpus.place_of(key)
            recording, channel = clip.recording, f" {clip.channel}" * (clip.channel >= 0)
            if not corpus.is_kaldis:
                recording, channel = recording + channel.replace(" ", "-"), ""
            sources[recording] = (
                listed.get(recording, "") if corpus.is_kaldis else _as_wav(clip, self._rate)
            )
            segments[name] = f"{recording} {clip.start + start:.3f} {clip.start + end:.3f}{channel}"
        return {"wav.scp": sources, "segments": segments}

    def _feature_table(self) -> dict[str, str]:
        places = {}
        for name, (key, (_, start, end), frames) in self._found.items():
            place, _, earlier = self._corpus.places[key].rstrip("]").partition("[")
            first = int(earlier.partition(":")[0] or 0) if earlier[:1].isdigit() else 0
            last = min(round(end / self._shift), frames) - 1
            places[name] = f"{place}[{first + int(start / self._shift)}:{first + last}]"
        return places

    def write(self, folder: Path) -> None:
        if not self._found:
            return
        corpus, speakers = self._corpus, dict[str, list[str]]()
        tables = {"text": {name: stretch.label for name, (_, stretch, _) in self._found.items()}}
        if not corpus.is_kaldis or (corpus.path / "wav.scp").exists():
            tables |= self._audio_tables()
        if corpus.places:
            tables["feats.scp"] = self._feature_table()
        for name, (key, _, _) in self._found.items():
            speakers.setdefault(corpus.utt2spk[key], []).append(name)
        (folder := folder / "fitting").mkdir()
        write_speakers(folder, speakers)
        for name, table in tables.items():
            write_lines(folder / name, table)
