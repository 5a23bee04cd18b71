"""Which tiers of a TextGrid are speech.

A tier of intervals is a speaker's speech unless its name says otherwise. Where it may only describe
another one, the user is asked.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ....errors import Unusable
from ...results.textgrid import Tier
from ...results.transcript import Interval, uncovered
from .segment import Segment, are_timed_words, as_one_utterance

# A tier's name is a speaker, one of these, or a speaker and then one of these.
_KINDS = {
    "utterances": "utterances?|sentences?|phrases?|text|transcript(?:ion)?|ortho?(?:graphy)?",
    "words": "words?|ORT(?:-MAU)?",
    "phones": "phone(?:me)?s?|(?<!-)MAU",
    "other": "syllables?|doubtful|notes?|comments?|topics?|themes?|KAN(?:-MAU)?|MAS|"
    "translation|gloss|silences",
}
_SPEECH = ("utterances", "words")
_NAME = re.compile(
    "(?i)(?:(?P<speaker>.+?)[ _-]+)??(?:"
    + "|".join(f"(?P<{kind}>{names})" for kind, names in _KINDS.items())
    + r")(?: [0-9]+)?(?P<given> \(given\))?"
)
# Speech has more words than this in a second.
_MIN_PACE = 0.5
# Two speakers do not talk at once for this share of the time of each.
_SHARED_TIME = 0.85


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


def _seconds(intervals: Sequence[Interval]) -> float:
    return sum(interval.end - interval.start for interval in intervals)


def _words(tier: Tier) -> list[str]:
    return re.findall(r"\w+", " ".join(interval.label for interval in tier.labelled).lower())


def _may_describe(tier: Tier, others: Sequence[Tier], is_mono: Callable[[], bool]) -> bool:
    """It has another's time, as a translation does, or few words over several turns of others."""
    own, turns = tier.labelled, [interval for other in others for interval in other.labelled]
    for theirs in (other.labelled for other in others):
        shared = _seconds(own) - _seconds(uncovered(own, theirs))
        # On two channels, two speakers can each have one interval as long as the call.
        if shared > _SHARED_TIME * max(_seconds(own), _seconds(theirs)) and (
            len(own) + len(theirs) > 2 or is_mono()
        ):
            return True
    is_slow = len(_words(tier)) < _MIN_PACE * _seconds(own)
    return is_slow and len(turns) - len(uncovered(turns, own)) >= 2 * len(own)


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
    tiers: Sequence[Tier], is_mono: Callable[[], bool] | None
) -> tuple[list[Tier], dict[str, str]]:
    """And why others were left out, unless their names say so. It asks only with ``is_mono``."""
    usable = [tier for tier in tiers if tier.has_words and parse_name(tier.name).kind in _SPEECH]
    newest = [tier for tier in usable if not parse_name(tier.name).is_given] or usable
    left_out = {}
    # Words without a speaker's name are all that was said, so a tier that lacks them is no speech.
    for said in (tier for tier in newest if parse_name(tier.name)[:2] == ("", "words")):
        why, words = f'it lacks the words of the tier "{said.name}"', {*_words(said)}
        named = [tier for tier in newest if parse_name(tier.name).speaker]
        if 2 * len(words & {word for tier in named for word in _words(tier)}) < len(words):
            left_out = {tier.name: why for tier in named}
    speech = _best_of_each_speaker([tier for tier in newest if tier.name not in left_out])
    for tier in reversed(speech) if is_mono else ():
        others = [other for other in speech if other is not tier]
        if is_mono and _may_describe(tier, others, is_mono):
            names = ",".join(other.name for other in others)
            raise Unusable(
                f'its tier "{tier.name}" could be a speaker, or a comment on the others; give '
                f"--tiers={names},{tier.name} or --tiers={names}"
            )
    return speech, left_out


def segments_of(tier: Tier) -> list[Segment]:
    speaker, kind, _ = parse_name(tier.name)
    segments = [
        Segment(*interval, speaker if kind in _SPEECH else tier.name) for interval in tier.labelled
    ]
    if kind == "words" or are_timed_words(segments):
        return [as_one_utterance(segments)]
    return segments
