"""What every reader of transcripts returns."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

# What aligners write for a pause, among the words.
_PAUSE = re.compile(r"(?i)sil|sp|pau|h#|<(?:sil|eps|p:)>")
# The last word of an earlier alignment gets this many seconds more, in case it was cut short.
_SLACK = 0.2


class Segment(NamedTuple):
    """Without an ``end`` it is the whole recording. Times are in seconds, unless they are ints:
    then the file did not say what they count. One that ``is_hint`` is only near its times."""

    text: str
    start: float = 0.0
    end: float | None = None
    speaker: str = ""
    channel: int = -1
    is_hint: bool = False


def is_pause(label: str) -> bool:
    return bool(_PAUSE.fullmatch(label.strip()))


def are_timed_words(segments: Sequence[Segment]) -> bool:
    """Whether they are an earlier alignment: single words, most of which touch the next."""
    touching = sum(abs(b.start - (a.end or 0)) < 0.005 for a, b in pairwise(segments))
    is_single = all(len(segment.text.split()) == 1 for segment in segments)
    return is_single and len(segments) > 1 and 2 * touching >= len(segments) - 1


def as_one_utterance(words: Sequence[Segment]) -> Segment:
    """So that the words of an earlier alignment are free to move."""
    text = " ".join(word.text for word in words if not is_pause(word.text))
    end = words[-1].end or 0
    return Segment(text, 0, end if isinstance(end, int) else end + _SLACK, words[0].speaker)
