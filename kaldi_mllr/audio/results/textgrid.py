"""Praat's TextGrids: read as transcripts, and written with the times of words and phones."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...errors import Unusable
from ...kaldi.stream import encode
from ..corpus.layouts.segment import is_pause
from .transcript import DOUBTFUL, Interval, Transcript

# Praat reads only the strings and the numbers that stand alone, so its two text forms are one.
_VALUE = re.compile(r'"((?:[^"]|"")*)"|(?<!\S)([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?)(?!\S)|![^\n]*')


class Tier(NamedTuple):
    """In a tier of points, each interval ends where it starts."""

    name: str
    intervals: list[Interval]
    has_points: bool = False

    @property
    def labelled(self) -> list[Interval]:
        return [interval for interval in self.intervals if interval.label.strip()]

    @property
    def has_words(self) -> bool:
        return not self.has_points and bool(self.labelled)


def parse_textgrid(text: str) -> list[Tier]:
    values = (
        match[2] or match[1].replace('""', '"')
        for match in _VALUE.finditer(text)
        if match[0][0] != "!"
    )
    tiers = []
    try:
        if not next(values).startswith("ooTextFile") or next(values) != "TextGrid":
            raise ValueError
        float(next(values)), float(next(values))
        for _ in range(int(next(values, "0"))):
            kind, name, _, _, count = [next(values) for _ in range(5)]
            intervals = []
            for _ in range(int(count)):
                times = [float(next(values)) for _ in range(1 + (kind == "IntervalTier"))]
                if not -1 < times[0] <= times[-1] < 1e9:
                    raise ValueError
                intervals.append(Interval(next(values), max(times[0], 0.0), times[-1]))
            tiers.append(Tier(name, intervals, kind != "IntervalTier"))
    except (StopIteration, ValueError) as error:
        raise Unusable("it is not a whole TextGrid; save it from Praat as a text file") from error
    return tiers


def as_text(name: str) -> str:
    """Bytes of a legacy encoding cannot go into a UTF-8 file."""
    return encode(name).decode("utf-8", "backslashreplace")


def _entries(intervals: Iterable[Interval]) -> list[Interval]:
    """A tier cannot overlap itself: the earlier interval stays."""
    entries, reached = [], 0.0
    for label, start, end in sorted(intervals, key=lambda interval: interval.start):
        start, end = max(round(start, 3), reached), round(end, 3)
        if end > start:
            entries.append(Interval(label, start, end))
            reached = end
    return entries


def _lanes(transcripts: list[Transcript]) -> list[list[Transcript]]:
    """One speaker's segments can overlap. Those whose words do go to further tiers."""
    lanes: list[list[Transcript]] = [[]]
    for transcript in sorted((t for t in transcripts if t.words), key=lambda t: t.words[0].start):
        free = (
            n for n in lanes if not n or n[-1].words[-1].end <= transcript.words[0].start + 1e-3
        )
        if (lane := next(free, None)) is None:
            lanes.append(lane := [])
        lane.append(transcript)
    lanes[0] += [t for t in transcripts if not t.words]
    return lanes


def _phones(lane: list[Transcript]) -> Iterable[Interval]:
    """A segment's last silence gives way to the next one's first word."""
    for transcript, following in zip(lane, [*lane[1:], None], strict=False):
        limit = following.words[0].start if following and following.words else math.inf
        yield from (p if p.end <= limit else p._replace(end=limit) for p in transcript.phones)


def _doubtful_intervals(transcript: Transcript) -> list[Interval]:
    """Speech that the transcript lacks, unsure words, and the words beside any that were not
    said."""
    intervals, deleted, last = list[Interval](), list[str](), None
    for row in transcript.rows:
        if row.start is None or row.end is None:
            deleted += [row.written] * row.is_missing
            continue
        skipped = f"(not said: {' '.join(deleted)}) " if deleted else ""
        last, deleted = Interval(skipped + row.word, row.start, row.end), []
        if skipped or row.confidence < DOUBTFUL:
            intervals.append(last)
    if deleted and last:
        marked = last._replace(label=f"{last.label} (not said: {' '.join(deleted)})")
        return [*(other for other in intervals if other is not last), marked]
    return intervals


def in_mfa_style(transcript: Transcript, pause: str = "") -> Transcript:
    """With the words as they were written, and without the pauses."""
    phones = [p for p in transcript.phones if p.label != pause and not is_pause(p.label)]
    return replace(transcript, words=list(transcript.written or transcript.words), phones=phones)


def _ending_at(tier: Tier, end: float) -> Tier:
    """An interval that ends within rounding of ``end`` leaves no sliver."""
    ended = (i._replace(end=end) if i.start < i.end > end - 1e-3 else i for i in tier.intervals)
    return tier._replace(intervals=[*ended])


def textgrid(
    speakers: Mapping[str, list[Transcript]],
    seconds: float = 0.0,
    kept: Sequence[Tier] = (),
    as_mfa: bool = False,
) -> bytes:
    """One recording's tiers "words" and "phones", with the speaker's name if there are several.

    ``seconds`` is its length, if that is known. The user's ``kept`` tiers come first,
    unless it is ``as_mfa``: scripts for that aligner find words and phones by their places.
    """
    from praatio.utilities import textgrid_io as praat

    ours = []
    for speaker, transcripts in speakers.items():
        prefix = f"{speaker} - " if len(speakers) > 1 else ""
        for number, lane in enumerate(_lanes(transcripts), 1):
            suffix = f" {number}" if number > 1 else ""
            ours.append(Tier(f"{prefix}words{suffix}", _entries(w for t in lane for w in t.words)))
            ours.append(Tier(f"{prefix}phones{suffix}", _entries(_phones(lane))))
        if doubts := _entries(
            interval for part in transcripts for interval in _doubtful_intervals(part)
        ):
            ours.append(Tier(f"{prefix}doubtful", doubts))
    taken = {tier.name for tier in ours}
    tiers = [t._replace(name=f"{t.name} (given)") if t.name in taken else t for t in kept] + ours
    if as_mfa:
        timed = [tier for tier in ours if not tier.name.endswith("doubtful")]
        tiers = timed + [tier for tier in tiers if tier not in timed]
    ends = [round(part.duration, 3) for parts in speakers.values() for part in parts]
    span = {"xmin": 0, "xmax": max(round(seconds, 3), *ends)}
    # The user's tiers end with the recording, which we have rounded.
    last = max((i.end for tier in kept for i in tier.intervals), default=0)
    span["xmax"] = last if last > span["xmax"] - 1e-3 else span["xmax"]
    tiers = [_ending_at(tier, span["xmax"]) for tier in tiers]
    written = [
        {
            "class": "TextTier" if has_points else "IntervalTier",
            "name": as_text(name),
            "entries": [
                (start, end, as_text(label))[has_points:] for label, start, end in intervals
            ],
            **span,
        }
        for name, intervals, has_points in tiers
    ]
    grid: str = praat.getTextgridAsStr({"tiers": written} | span, "long_textgrid", True)
    return grid.encode()
