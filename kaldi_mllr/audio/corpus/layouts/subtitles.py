"""Subtitles: WebVTT, SubRip, YouTube's SBV and SubStation Alpha. Their times are only hints."""

import html
import re
import warnings
from collections.abc import Iterator
from itertools import pairwise

from ....errors import Unusable
from .columns import CLOCK, seconds_of
from .segment import Segment

_CUE = re.compile(
    rf"(?m)^[ \t]*(?=\S*[.,]){CLOCK}(?:[ \t]*-->[ \t]*|,){CLOCK}(?:[ \t]+\S+:\S+)*\s*$"
)
# By WebVTT's specification: a cue's text runs to an empty line, or to the next line with an arrow.
_WEB_CUE = re.compile(r"(?m)^(.*)-->[ \t\f]*(\S*).*((?:\n(?!.*-->).+)*)")
_VOICE = re.compile(r"<v(?:\.[^\s>]+)?[ \t]+([^>]+)>")
# Ruby text glosses the characters before it.
_TAGS = re.compile(r"<rt[^>]*>[^<]*|<[^<>]*>")


def _web_cues(text: str) -> Iterator[Segment]:
    """One for each voice span."""
    for start, end, payload in _WEB_CUE.findall(text):
        if not start.startswith("NOTE"):
            unnamed, *spans = _VOICE.split(payload)
            for voice, said in zip(["", *spans[::2]], [unnamed, *spans[1::2]], strict=True):
                times = float(seconds_of(start.strip())), float(seconds_of(end))
                yield Segment(said, *times, " ".join(html.unescape(voice).split()))


def _other_cues(text: str, kind: str) -> Iterator[Segment]:
    import pysubs2 as library

    try:
        with warnings.catch_warnings():
            # It warns of any line with a time in it, as of a cue that it has missed.
            warnings.simplefilter("ignore")
            cues = library.SSAFile.from_string(text, kind, keep_unknown_html_tags=True)
    except (library.Pysubs2Error, ValueError, IndexError) as error:
        raise Unusable(f"its subtitles are damaged ({error})") from error
    for cue in (cue for cue in cues if not (cue.is_comment or cue.is_drawing)):
        if line := re.search(rf"(?m)^.*{CLOCK} *(-+>|,\d+:).*|.*-> *{CLOCK}", cue.plaintext):
            raise Unusable(f'a cue has damaged times, "{line[0][:60]}"; mend that line')
        voice = _VOICE.search(cue.text)
        yield Segment(
            cue.plaintext, cue.start / 1000, cue.end / 1000, voice[1] if voice else cue.name
        )


def _shown_before(before: Segment, cue: Segment) -> int:
    """How many of its first words are the last lines of the cue before."""
    lines, words = before.text.split("\n"), cue.text.split()
    tails = (" ".join(lines[at:]).split() for at in range(len(lines)))
    return next((len(tail) for tail in tails if words[: len(tail)] == tail), 0)


def _said_once(cues: list[Segment]) -> Iterator[Segment]:
    """Captions that roll or grow show their lines again throughout. Elsewhere a line that comes
    again was said again, unless both are shown at once."""
    repeats = [0, *(_shown_before(*pair) for pair in pairwise(cues))]
    rolls = 2 * sum(map(bool, repeats)) >= len(cues) > 2 and len({c.text for c in cues}) > 1
    for before, cue, count in zip([*cues[:1], *cues], cues, repeats, strict=False):
        is_at_once = cue.start - before.start < 0.1 > (before.end or 0) - (cue.end or 0)
        if count and cue.speaker == before.speaker and (rolls or is_at_once):
            cue = cue._replace(text=re.sub(r"\S+\s*", "", cue.text, count=count))
        yield cue


def read_subtitles(text: str) -> list[Segment] | None:
    if (head := text.lstrip()).startswith("[Script Info]"):
        cues = _other_cues(text, "ass")
    elif head.startswith("WEBVTT") or re.match(r"(\S+\n)?\d+:\d+\.\d+\s*-->\s*\S+\n", head):
        cues = _web_cues(text)
    elif _CUE.search(text[:4096]):
        cues = _other_cues(text, "srt")
    else:
        return None
    plain = (
        c._replace(text=html.unescape(_TAGS.sub("", c.text)).strip(), is_hint=True) for c in cues
    )
    return [*_said_once(sorted((cue for cue in plain if cue.text), key=lambda cue: cue.start))]
