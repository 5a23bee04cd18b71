"""Speakers' labels in a transcript: a name and a colon at the start of a turn."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

from .segment import Segment

_NAME = r"[^\W\d_][\w.'’-]*(?:,? [\w.'’#-]+){0,3}"
# After any dash or arrows: the name, with or without brackets, and then any role or time in them.
_LABEL = re.compile(
    rf"(?m)^[ \t]*(?:[-–—]|>+)?[ \t]*(?P<open>[\[(<]|\*\*)?(?P<name>{_NAME})"
    r"(?(open)(?:[:：](?:[\])>]|\*\*)|(?:[\])>]|\*\*) ?[:：])"
    r"|(?: ?[\[(][^\])\n]{1,30}[\])])? *(?::(?!\S)|：))"
)


def _is_name(name: str) -> bool:
    """Particles such as "van" are small, but "He said" is a clause."""
    words = name.split()
    return not (words[0][0].islower() or words[-1][0].islower())


def _names(segments: list[Segment]) -> set[str]:
    """A word before a colon can be prose. It is a name if it comes again, stands in brackets or in
    capitals, or if the transcript opens with one of several."""
    labels = [label for segment in segments for label in _LABEL.finditer(segment.text)]
    counts = Counter(label["name"] for label in labels)
    opens = bool(labels and _LABEL.match(segments[0].text.lstrip()))

    def is_label(label: re.Match[str]) -> bool:
        name = label["name"]
        if counts[name] > 1:
            return _is_name(name) or (opens and " " not in name)
        stands_out = name.isupper() and len(name) > 1 and not label.string.isupper()
        return stands_out or (opens and len(counts) > 1 and _is_name(name))

    return {label["name"] for label in labels if label["open"] or is_label(label)}


def _turns(segment: Segment, names: set[str], speaker: str) -> Iterator[Segment]:
    at = 0
    for label in _LABEL.finditer(segment.text):
        if label["name"] in names:
            yield segment._replace(text=segment.text[at : label.start()], speaker=speaker)
            at, speaker = label.end(), label["name"]
    yield segment._replace(text=segment.text[at:], speaker=speaker)


def _spelt_alike(turns: list[Segment]) -> list[Segment]:
    """Both "ANN" and "Ann." are one speaker, who keeps the first spelling."""
    first: dict[str, str] = {}
    keys = (unicodedata.normalize("NFKC", turn.speaker).casefold().rstrip(".") for turn in turns)
    pairs = zip(turns, keys, strict=True)
    return [turn._replace(speaker=first.setdefault(key, turn.speaker)) for turn, key in pairs]


def with_speakers(segments: list[Segment]) -> list[Segment]:
    """A label holds until the next. Within a segment, only the audio tells where a turn ends.

    A lone word and a colon that open the transcript go into brackets, for the audio to decide.
    """
    names, turns, speaker = _names(segments), list[Segment](), ""
    lone = _LABEL.match(segments[0].text) if segments and not names else None
    if lone and _is_name(lone["name"]):
        text = f"({lone['name']}){segments[0].text[lone.end() :]}"
        return [segments[0]._replace(text=text), *segments[1:]]
    for segment in segments if names else ():
        parts = [*_turns(segment, names, segment.speaker or speaker)]
        speaker = parts[-1].speaker if len(parts) > 1 else speaker
        said = [part for part in parts if part.text.strip()]
        turns += [part._replace(is_hint=part.is_hint or len(said) > 1) for part in said]
    return _spelt_alike(turns or segments)
