"""An annotator's words and phones in place of ours, where they gave any."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, compress
from typing import cast

import numpy as np

from ...errors import KaldiMllrError
from ..results.transcript import UNTRANSCRIBED, Correction, Interval, Transcript, WordRow, uncovered
from .annotator import matches

# An unlabelled stretch with more of our words than this was not corrected. Others are pauses.
_OMITTED_SECONDS = 1.0
# Our boundaries this near to a corrected part give way to it.
_YIELDING_SECONDS = 0.3
# From run to run our own boundaries move by less than this.
_UNMOVED_SECONDS = 0.03


class Disagreement(KaldiMllrError):
    """How the tiers of words and phones contradict each other, as a clause."""


def _seconds(intervals: Sequence[Interval]) -> float:
    return sum(interval.end - interval.start for interval in intervals)


def _omitted(ours: Transcript, given: list[Interval]) -> list[Interval]:
    """The stretches that the annotator left out of one tier; all, if there is no such tier."""
    gaps = uncovered([Interval("", 0, ours.duration)], given)
    long = (gap for gap in gaps if gap.end - gap.start > _OMITTED_SECONDS)
    spoken = [
        g for g in long if _seconds([g]) - _seconds(uncovered([g], ours.words)) > _OMITTED_SECONDS
    ]
    return spoken if given else gaps


def _are_inside(intervals: Sequence[Interval], parts: Sequence[Interval]) -> list[bool]:
    """By their middles. ``parts`` are in order."""
    starts, ends = ([part[side] for part in parts] for side in (1, 2))
    middles = [(interval.start + interval.end) / 2 for interval in intervals]
    return (np.searchsorted(starts, middles, "right") > np.searchsorted(ends, middles)).tolist()


def _anchors(ours: Sequence[Interval], given: list[Interval]) -> list[tuple[float, float]]:
    """Our time and the annotator's, for the edges of the intervals that are in both tiers."""
    pairs = ((ours[at], given[number]) for at, number in matches(ours, given))
    return [edge for a, b in pairs for edge in ((a.start, b.start), (a.end, b.end))]


def _agreeing(ours: Transcript, theirs: Correction) -> Correction:
    """Where a word's edge was moved on one tier only, the other tier follows."""
    edges = {round(time, 3) for phone in theirs.phones for time in phone[1:]}
    phones = [(ours.phones[at], theirs.phones[n]) for at, n in matches(ours.phones, theirs.phones)]
    moves: tuple[dict[float, float], ...] = ({}, {})
    for side in (1, 2):
        phone_at = {round(cast(float, old[side]), 3): new for old, new in phones}
        for at, number in matches(ours.words, theirs.words):
            was, word = round(cast(float, ours.words[at][side]), 3), theirs.words[number]
            if (phone := phone_at.get(was)) and round(
                edge := cast(float, word[side]), 3
            ) not in edges:
                kept, moved = sorted(
                    (edge, cast(float, phone[side])), key=lambda time: abs(time - was)
                )
                if abs(kept - was) > _UNMOVED_SECONDS < abs(moved - kept):
                    raise Disagreement(
                        f'"{word.label}" has an edge at {edge:.3f} s, '
                        f"and its phone at {phone[side]:.3f} s"
                    )
                moves[kept != edge][kept] = moved
    tiers = [
        [Interval(label, move.get(start, start), move.get(end, end)) for label, start, end in tier]
        for tier, move in zip(theirs, moves, strict=True)
    ]
    if crossed := [
        new
        for old, new in zip(chain(*theirs), chain(*tiers), strict=True)
        if old != new and new.end <= new.start
    ]:
        raise Disagreement(
            f'an edge lies beyond all of "{crossed[0].label}", at {crossed[0].start:.3f} s'
        )
    return Correction(*tiers)


def _following(ours: Transcript, theirs: Correction) -> Transcript:
    """Ours, stretched to the annotator's phones, and where there are none to their words."""
    words = _anchors(ours.words, theirs.words) + _anchors(ours.written, theirs.words)
    is_needed = _are_inside(
        [Interval("", new, new) for _, new in words], _omitted(ours, theirs.phones)
    )
    anchors = [*_anchors(ours.phones, theirs.phones), *compress(words, is_needed)]
    # Far from both tiers nothing moves.
    for _, start, end in _omitted(ours, [*theirs.words, *theirs.phones]):
        first = start + _YIELDING_SECONDS * (start > 0)
        last = end - _YIELDING_SECONDS * (end < ours.duration)
        anchors += [(first, first), (last, last)]
    kept = [(0.0, 0.0)]
    for old, new in sorted(anchors):
        if kept[-1][0] < old < ours.duration and kept[-1][1] < new < ours.duration:
            kept.append((old, new))
    return ours.warped(*np.array([*kept, (ours.duration, ours.duration)]).T)


def _respelt(ours: Transcript, words: list[Interval]) -> list[Interval]:
    """A label that is still the word as it was typed stands for the lexicon's words."""
    typed = {n: ours.written[at] for at, n in matches(ours.written, words)}
    starts, respelt = [word.start for word in ours.words], []
    for number, word in enumerate(words):
        if (old := typed.get(number)) is None or old.label != word.label:
            respelt.append(word)
            continue
        parts = ours.words[bisect_left(starts, old.start) : bisect_left(starts, old.end)]
        times = np.interp([part[1:] for part in parts], old[1:], word[1:]).tolist()
        respelt += [Interval(part.label, *span) for part, span in zip(parts, times, strict=True)]
    return respelt


def _merged(
    ours: Sequence[Interval], given: list[Interval], omitted: list[Interval]
) -> list[Interval]:
    kept = [*compress(ours, _are_inside(ours, omitted))]
    return sorted([*given, *uncovered(kept, given)], key=lambda interval: interval.start)


def _with_pauses(phones: Sequence[Interval], duration: float, pause: str) -> list[Interval]:
    spoken = [phone for phone in phones if phone.label != pause]
    pauses = [
        p for p in uncovered([Interval(pause, 0, duration)], spoken) if p.end - p.start > 5e-4
    ]
    return sorted([*spoken, *pauses], key=lambda interval: interval.start)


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
        if is_kept:
            rows.append((span.start - 1e-6, row, number))
    return [(row, number) for _, row, number in sorted(rows, key=lambda item: item[0])]


def with_correction(
    ours: Transcript, theirs: Correction, pause: str
) -> tuple[Transcript, list[int]]:
    """And for each of its rows the position of the same among ours, or -1 for a new word."""
    theirs = _agreeing(ours, theirs)
    moved, omitted = _following(ours, theirs), _omitted(ours, theirs.words)
    words = _merged(moved.words, _respelt(moved, theirs.words), omitted)
    rows = _rows(moved, words, omitted)
    # A word whose start the annotator has moved is beyond doubt.
    starts = [row.start for row in ours.rows]
    sure = [
        row._replace(confidence=1.0)
        if row.written and n >= 0 and abs((starts[n] or 0) - (row.start or 0)) > 1e-3
        else row
        for row, n in rows
    ]
    # Our phones go with the words that the annotator has deleted.
    our_phones = [*compress(moved.phones, _are_inside(moved.phones, words))]
    phones = _with_pauses(
        _merged(our_phones, theirs.phones, _omitted(ours, theirs.phones)), ours.duration, pause
    )
    written = _merged(moved.written, theirs.words, omitted)
    same = {n: ours.scores[at] for at, n in matches(ours.phones, phones) if ours.scores}
    scores = [same.get(number) for number in range(len(phones))]
    corrected = replace(ours, words=words, phones=phones, rows=sure, written=written, scores=scores)
    return corrected, [number for _, number in rows]
