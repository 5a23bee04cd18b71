"""A file with the transcript of one recording. Its content decides how it is read."""

import csv
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ....errors import Unusable
from ....kaldi.files import plain
from ....kaldi.text import lines_of, read_typed
from ...results.textgrid import Tier, parse_textgrid
from .columns import CLOCK, segment_of, stm_segments, timed_labels, titled_rows
from .segment import Segment, are_timed_words, as_one_utterance
from .speakers import with_speakers
from .subtitles import read_subtitles
from .tiers import chosen_tiers, segments_of, speech_tiers

# Read as text, their markup would become words.
_MARKUP = {
    r"\{\\rtf": "RTF",
    r"(?i)<\?xml|<!doctype|<html": "XML or HTML",
    r'\[?\s*\{\s*"': "JSON",
    r"@(UTF8|Begin)": "CHAT",
    r"#!MLF!#": "an HTK master label file",
}
EXPORT = "export it as plain text, subtitles or a TextGrid"
# A time without an end: at the start of a line, or in square brackets anywhere.
_STAMP = re.compile(rf"(?m)^[ \t]*\(?{CLOCK}\)?(?!\S)")
_BRACKETED_STAMP = re.compile(rf"\[{CLOCK}\]")


class Reading(NamedTuple):
    """``layout`` names the reader. A TextGrid has all its ``tiers``, and says why any that could
    have been speech are ``left_out``. ``unchosen`` is the speech of the tiers that the user did
    not name."""

    layout: str
    segments: list[Segment]
    tiers: Sequence[Tier] = ()
    left_out: Mapping[str, str] = {}
    unchosen: Sequence[Segment] = ()


def as_utterances(segments: list[Segment]) -> list[Segment]:
    """Without the empty ones. Those whose times do not divide the recording lose them."""
    segments = with_speakers([segment for segment in segments if segment.text.strip()])
    if any(segment.end is None for segment in segments) or all(s.end == s.start for s in segments):
        return [Segment(s.text, speaker=s.speaker, is_hint=True) for s in segments] or [Segment("")]
    speakers = dict.fromkeys(segment.speaker for segment in segments)
    turns = [
        [segment for segment in segments if segment.speaker == speaker] for speaker in speakers
    ]
    is_alignment = not segments[0].is_hint and all(map(are_timed_words, turns))
    return [*map(as_one_utterance, turns)] if is_alignment else segments


def _without_stamps(text: str) -> str:
    # One alone could be a spoken time of day.
    if len(_STAMP.findall(text)) > 1:
        text = _STAMP.sub("", text)
    return _BRACKETED_STAMP.sub(" ", text)


def read_transcript(
    path: Path, encoding: str, columns: str, tier_names: Sequence[str], is_mono: Callable[[], bool]
) -> Reading:
    text = read_typed(plain(path), encoding)
    head = text.lstrip()[:200]
    if path.suffix.lower() == ".textgrid" or "ooTextFile" in head:
        tiers = parse_textgrid(text)
        speech, left_out = speech_tiers(tiers, None if tier_names else is_mono)
        used = chosen_tiers(tiers, tier_names) if tier_names else speech
        segments, unchosen = (
            [segment for tier in group for segment in segments_of(tier)]
            for group in (used, (tier for tier in speech if tier not in used))
        )
        left_out = {} if tier_names else left_out
        return Reading(
            "TextGrid", with_speakers(segments) or [Segment("")], tiers, left_out, unchosen
        )
    for start, kind in _MARKUP.items():
        if re.match(start, head):
            raise Unusable(f"it is {kind}; {EXPORT}")
    if (cues := read_subtitles(text)) is not None:
        return Reading("subtitles", as_utterances(cues))
    lines = [line for _, line in lines_of(text, keep_tabs=True)]
    try:
        rows = titled_rows(lines, given=columns)
        if rows and rows[0].keys() & {"start", "speaker"}:
            return Reading("a table", as_utterances([*map(segment_of, rows)]))
        if labels := [segment for _, segment in stm_segments(lines)] or timed_labels(lines):
            return Reading("labels with times", as_utterances(labels))
    except csv.Error:
        # A line too long for a table is prose.
        pass
    return Reading("plain text", as_utterances([Segment(_without_stamps(text))]))
