"""Which tiers of a TextGrid are speech.

A tier of intervals is a speaker's speech unless it describes something else. That shows in its
name, or in how it lies beside another tier.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ....errors import Unusable
from ...results.textgrid import Tier
from ...results.transcript import uncovered
from .segment import Segment, are_timed_words, as_one_utterance

# A tier's name is a speaker, one of these, or a speaker and then one of these.
_KINDS = {
    "utterances": "utterances?|sentences?|phrases?|text|transcript(?:ion)?|ortho?(?:graphy)?",
    "words": "words?",
    "phones": "phone(?:me)?s?",
    "other": "syllables?|doubtful|notes?|comments?|topics?|translation|gloss|silences",
}
_SPEECH = ("utterances", "words")
_NAME = re.compile(
    "(?i)(?:(?P<speaker>.+?)[ _-]+)?(?:"
    + "|".join(f"(?P<{kind}>{names})" for kind, names in _KINDS.items())
    + r")(?: [0-9]+)?(?P<given> \(given\))?"
)
# Speech has more words than this in a second.
_MIN_PACE = 0.5
# Two speakers' turns do not share this many of their starts and ends.
_SHARED_BOUNDARIES = 0.8


class TierName(NamedTuple):
    """``kind`` is "utterances", "words", "phones" or "other". ``is_given`` marks a tier that
    ``align`` renamed, to make room for its own."""

    speaker: str
    kind: str
    is_given: bool = False


def parse_name(name: str) -> TierName:
    if not (match := _NAME.fullmatch(name.strip())):
        return TierName(name.strip(), "utterances")
    kind = next(kind for kind in _KINDS if match[kind])
    return TierName(match["speaker"] or "", kind, bool(match["given"]))


def _is_slow_beside(tier: Tier, others: Sequence[Tier]) -> bool:
    """Whether it has too few words to be speech, while the others talk."""
    seconds = sum(interval.end - interval.start for interval in tier.labelled)
    alone = uncovered(tier.labelled, [interval for other in others for interval in other.labelled])
    is_slow = sum(len(interval.label.split()) for interval in tier.labelled) < _MIN_PACE * seconds
    return is_slow and 2 * sum(span.end - span.start for span in alone) < seconds


def _divides(tier: Tier, other: Tier) -> bool:
    """Whether it has the other's boundaries, as its phones or its translation would."""
    ours, theirs = (
        {side for _, a, b in one.labelled for side in ((round(a, 3), None), (None, round(b, 3)))}
        for one in (tier, other)
    )
    return len(ours & theirs) >= _SHARED_BOUNDARIES * len(theirs)


def _descriptions(tiers: list[Tier], is_mono: Callable[[], bool]) -> Iterator[tuple[Tier, str]]:
    """The tiers that describe another one, each with the reason."""
    for tier in list(tiers):
        if _is_slow_beside(tier, [other for other in tiers if other is not tier]):
            tiers.remove(tier)
            yield tier, "it has too few words for speech, and other tiers have the same time"
    kept: list[Tier] = []
    for tier in sorted(tiers, key=lambda tier: len(tier.labelled)):
        other = next((other for other in kept if _divides(tier, other)), None)
        # On two channels, two speakers can each have one interval as long as the call.
        if other and (len(other.labelled) > 1 or is_mono()):
            yield tier, f'it has the boundaries of the tier "{other.name}"'
        else:
            kept.append(tier)


def _best_of_each_speaker(tiers: list[Tier]) -> list[Tier]:
    """A speaker's words serve only where there are no utterances, and the newer words first."""

    def rank(name: TierName) -> tuple[bool, bool]:
        return name.kind == "words", name.is_given

    names = [parse_name(tier.name.replace("_", " ")) for tier in tiers]
    return [
        tier
        for tier, name in zip(tiers, names, strict=True)
        if not any(
            rank(other) < rank(name) and name.speaker in ("", other.speaker) for other in names
        )
    ]


def chosen_tiers(tiers: Sequence[Tier], names: Sequence[str]) -> list[Tier]:
    if chosen := [tier for tier in tiers if tier.has_words and tier.name.strip() in names]:
        return chosen
    listed = ", ".join(tier.name for tier in tiers)
    raise Unusable(f"it has no words on a tier that --tiers names; its tiers are {listed}")


def speech_tiers(
    tiers: Sequence[Tier], is_mono: Callable[[], bool]
) -> tuple[list[Tier], dict[str, str]]:
    """And why others were left out, unless their names say so."""
    usable = [tier for tier in tiers if tier.has_words and parse_name(tier.name).kind in _SPEECH]
    newest = [tier for tier in usable if not parse_name(tier.name).is_given] or usable
    left_out = {tier.name: why for tier, why in _descriptions(list(newest), is_mono)}
    speech = _best_of_each_speaker([tier for tier in newest if tier.name not in left_out])
    return speech, {n: why for n, why in left_out.items() if parse_name(n).kind != "words"}


def segments_of(tier: Tier) -> list[Segment]:
    speaker, kind, _ = parse_name(tier.name)
    segments = [
        Segment(*interval, speaker if kind in _SPEECH else tier.name) for interval in tier.labelled
    ]
    if kind == "words" or are_timed_words(segments):
        return [as_one_utterance(segments)]
    return segments
