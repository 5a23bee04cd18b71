"""An annotator's words and phones in place of ours, where they gave any."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..speaker.transcript import UNTRANSCRIBED, Correction, Interval, Transcript, WordRow, uncovered
from .annotator import matches

# An unlabelled stretch with more of our words than this was not corrected. Others are pauses.
_OMITTED_SECONDS = 1.0
# Our boundaries this near to a corrected part give way to it.
_YIELDING_SECONDS = 0.3


def _seconds(intervals: Sequence[Interval]) -> float:
    return sum(each.end - each.start for each in intervals)


def _omitted(ours: Transcript, theirs: Correction) -> list[Interval]:
    gaps = uncovered([Interval("", 0, ours.duration)], [*theirs.words, *theirs.phones])
    long = (gap for gap in gaps if gap.end - gap.start > _OMITTED_SECONDS)
    return [
        g for g in long if _seconds([g]) - _seconds(uncovered([g], ours.words)) > _OMITTED_SECONDS
    ]


def _are_inside(intervals: Sequence[Interval], parts: Sequence[Interval]) -> list[bool]:
    """By their middles. ``parts`` are in order."""
    edges = np.ravel([part[1:] for part in parts])
    return (edges.searchsorted([(i.start + i.end) / 2 for i in intervals]) % 2 == 1).tolist()


def _following(ours: Transcript, theirs: Correction, omitted: list[Interval]) -> Transcript:
    """Ours, stretched so that what is the same in both has the annotator's times."""
    own, given = (ours.phones, theirs.phones) if theirs.phones else (ours.words, theirs.words)
    anchors = [
        a for at, n in matches(own, given) for a in zip(own[at][1:], given[n][1:], strict=True)
    ]
    for _, start, end in omitted:
        inner = (
            start + _YIELDING_SECONDS * (start > 0),
            end - _YIELDING_SECONDS * (end < ours.duration),
        )
        anchors += zip(inner, inner, strict=True)
    kept = [(0.0, 0.0)]
    for old, new in sorted(anchors):
        if kept[-1][0] < old < ours.duration and kept[-1][1] < new < ours.duration:
            kept.append((old, new))
    return ours.warped(*np.array([*kept, (ours.duration, ours.duration)]).T)


def _merged(
    own: Sequence[Interval], given: list[Interval], omitted: list[Interval]
) -> list[Interval]:
    if not given:
        return list(own)
    kept = [each for each, inside in zip(own, _are_inside(own, omitted), strict=True) if inside]
    return sorted([*given, *uncovered(kept, given)], key=lambda each: each.start)


def with_pauses(phones: Sequence[Interval], duration: float, pause: str) -> list[Interval]:
    spoken = [phone for phone in phones if phone.label != pause]
    pauses = [
        p for p in uncovered([Interval(pause, 0, duration)], spoken) if p.end - p.start > 5e-4
    ]
    return sorted([*spoken, *pauses], key=lambda each: each.start)


def _rows(
    ours: Transcript, words: list[Interval], omitted: list[Interval]
) -> list[tuple[WordRow, int]]:
    """Each with the position of the row of ours that it is, or -1."""
    spoken = [n for n, row in enumerate(ours.rows) if row.written and row.start is not None]
    same = {number: spoken[at] for at, number in matches(ours.words, words)}
    rows = []
    for number, (label, start, end) in enumerate(words):
        old = ours.rows[same[number]] if number in same else WordRow(label, label, None, None, 1.0)
        rows.append((start, old._replace(word=label, start=start, end=end), same.get(number, -1)))
    reached = 0.0
    for number, row in enumerate(ours.rows):
        span = Interval(
            "", reached if row.start is None else row.start, reached := row.end or reached
        )
        if row.word == UNTRANSCRIBED:
            is_kept = 2 * _seconds(uncovered([span], words)) > _seconds([span])
        else:
            is_kept = row.start is None and _are_inside([span], omitted)[0]
        rows += [(span.start - 1e-6, row, number)] * is_kept
    return [(row, number) for _, row, number in sorted(rows, key=lambda each: each[0])]


def with_correction(
    ours: Transcript, theirs: Correction, pause: str
) -> tuple[Transcript, list[int]]:
    """And for each of its rows the position of the same among ours, or -1 for a new word."""
    omitted = _omitted(ours, theirs)
    moved = _following(ours, theirs, omitted)
    words = _merged(moved.words, theirs.words, omitted)
    rows = _rows(moved, words, omitted)
    # A word whose start the annotator has moved is beyond doubt.
    starts = [row.start for row in ours.rows]
    sure = [
        row._replace(confidence=1.0)
        if row.written and n >= 0 and abs((starts[n] or 0) - (row.start or 0)) > 1e-3
        else row
        for row, n in rows
    ]
    phones = with_pauses(_merged(moved.phones, theirs.phones, omitted), ours.duration, pause)
    written = _merged(moved.written, theirs.words, omitted)
    found = replace(ours, words=words, phones=phones, rows=sure, written=written)
    return found, [number for _, number in rows]
