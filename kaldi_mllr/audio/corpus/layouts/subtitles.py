"""Subtitles: SubRip, WebVTT, YouTube's SBV and SubStation Alpha. Each cue is a segment."""

import html
import re
import warnings

from ....errors import Unusable
from .columns import CLOCK
from .segment import Segment

_CUE = re.compile(rf"(?m)^ *(?=\S*[.,])({CLOCK})(?: *--> *|,){CLOCK}(?: +\S+:\S+)* *$")
_VOICE = re.compile(r"<v(?:\.\S+)? +([^>]+)>")


def _only_cues(text: str) -> str:
    """The library takes WebVTT's comments and cue names for words, and timed words for cues."""
    text = re.sub(rf"<{CLOCK}>", "", text)
    blocks = (block for block in re.split(r"\n\n+", text) if _CUE.search(block))
    cues = "\n\n".join(block[next(_CUE.finditer(block)).start() :] for block in blocks)
    return re.sub(r"\n +(?=\n)", "", cues)


def read_subtitles(text: str) -> list[Segment] | None:
    if text.lstrip().startswith("[Script Info]"):
        kind = "ass"
    elif cue := _CUE.search(text[:4096]):
        is_web = text.lstrip().startswith("WEBVTT")
        kind = "vtt" if is_web or cue[1].count(":") == 1 else "srt"
        text = _only_cues(text) if is_web else text
    else:
        return None
    import pysubs2 as library

    try:
        with warnings.catch_warnings():
            # It warns of any line with a time in it, as of a cue that it has missed.
            warnings.simplefilter("ignore")
            cues = library.SSAFile.from_string(text, kind, keep_unknown_html_tags=True)
    except (library.Pysubs2Error, ValueError, IndexError) as error:
        raise Unusable(f"its subtitles are damaged ({error})") from error
    segments, shown = [], list[str]()
    # YouTube's automatic captions time each word, and show the line before once more.
    rolls = "<c>" in text
    for event in (event for event in cues if not event.is_comment):
        lines = html.unescape(re.sub("<[^<>]*>", "", event.plaintext)).strip().split("\n")
        new, shown = lines[rolls and lines[:1] == shown :], lines[-1:]
        speaker = voice[1] if (voice := _VOICE.search(event.text)) else event.name
        segments.append(Segment(" ".join(new), event.start / 1000, event.end / 1000, speaker))
    return segments
