"""Cues, whose times are only hints, as utterances and as stretches to seek them in."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from ...base import limits
from .layouts.segment import Segment

# Cues with a longer gap between them cannot be taken for each other, and no cue is further off.
_GAP_SECONDS, _REACH_SECONDS = 6.0, 10.0
# Turns are sought in so many seconds at a time, with so many cues on either side.
_WINDOW_SECONDS, _CONTEXT_CUES = 300, 3


class Window(NamedTuple):
    """A stretch that holds these texts. Each has the number of its utterance, or -1."""

    start: float
    end: float | None
    texts: list[tuple[int, str]]


def _end(cue: Segment) -> float:
    return cue.end or cue.start


def _passages(cues: list[Segment]) -> Iterator[tuple[list[Segment], float, float]]:
    """The runs of cues between long gaps, each with its share of those."""
    start, run, reached = max(cues[0].start - _REACH_SECONDS, 0.0), list[Segment](), cues[0].start
    for cue in cues:
        if (gap := cue.start - reached) > _GAP_SECONDS:
            yield run, start, reached + (pad := min(gap / 2, _REACH_SECONDS))
            start, run = cue.start - pad, []
        run.append(cue)
        reached = max(reached, _end(cue))
    yield run, start, reached + _REACH_SECONDS


def _joined(cues: list[Segment]) -> Segment:
    end = None if cues[0].end is None else max(map(_end, cues))
    return cues[0]._replace(text="\n".join(cue.text for cue in cues), end=end)


def utterances_of(cues: list[Segment], seconds: float) -> tuple[list[Segment], list[Window]]:
    """One speaker's passage is one utterance, as it would be without times. Elsewhere each turn is
    one, and keeps its cues' times until it is found in its window.

    ``seconds`` is the recording's length, or 0 if the cues have no times.
    """
    utterances, windows = list[Segment](), list[Window]()

    def within(end: float) -> float | None:
        return end if end < seconds else None

    for run, start, end in _passages(sorted(cues, key=lambda cue: cue.start)):
        is_short = min(end, seconds) - start <= limits.UTTERANCE_SECONDS
        if len({cue.speaker for cue in run}) == 1 and is_short:
            utterances.append(_joined(run)._replace(start=start, end=within(end)))
            continue
        first = 0
        for _, group in groupby(run, lambda cue: cue.start // _WINDOW_SECONDS):
            core = [*group]
            before = run[max(first - _CONTEXT_CUES, 0) : first]
            after = run[(first := first + len(core)) :][:_CONTEXT_CUES]
            texts = [(-1, cue.text) for cue in before]
            for _, turn in groupby(core, lambda cue: cue.speaker):
                utterances.append(_joined([*turn]))
                texts.append((len(utterances) - 1, utterances[-1].text))
            low = max(before[0].start - _GAP_SECONDS / 2, start) if before else start
            high = max(map(_end, core + after)) + _GAP_SECONDS / 2 if after else end
            texts += [(-1, cue.text) for cue in after]
            windows.append(Window(low, within(high), texts))
    return utterances, windows
