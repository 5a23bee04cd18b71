"""Transcripts in columns: tables with titles, and labels with times."""

import csv
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NoReturn

from ....errors import Unusable
from .segment import Segment

MARKS = "\t;|,"
CLOCK = r"(?:[0-9]{1,4}:){1,2}[0-9]{2}(?:[.,][0-9]+)?"
_TIME = re.compile(rf"{CLOCK}|[0-9]{{1,15}}(?:[.,][0-9]+)?(?:[eE][-+][0-9]{{1,2}})?")
_RANGE = re.compile(
    rf"^[\[(]?({_TIME.pattern})s? *(?:-+>?|–| ) *({_TIME.pattern})s?[\])]?:?(?= |$)"
)
# Prose has commas too, but not these.
_FIELD = r'"?[0-9][0-9:.eE+-]*"?'
_COMMAS = re.compile(rf"(?:{_FIELD}, ?|[^,]*,{_FIELD},){_FIELD}(?:,|$)")
_STM = re.compile(
    r"(\S+)\s+([0-9AB]|\S+(?=\s+\S+\s+\d+\.))\s+(\S+)\s+(\d+\.?\d*)\s+(\d+\.?\d*)(?:\s+<\S*>(?<![uU][nN][kK]>))?(\s.*)?"
)
# For each kind of column its titles, the surest first.
_TITLES = {
    "text": (
        "normali[sz]ed.?(text|transcript(ion)?)",
        "sentence|text|transcript(ion)?s?",
        "words?|label|annotation|content",
    ),
    "name": (
        "(?!.*(size|dur|id$)).*(path|file|audio|wav).*",
        "(clip|recording|utt(erance)?|file|audio|wav)?.?id|clip|recording|utt(erance)?",
    ),
    "speaker": ("client.?id|(speaker|spkr?)(.?(id|name))?|participant", "tier"),
    "start": (r"(start|begin|onset)([^a-z].*|time)?|[tx]min|sttime",),
    "end": (r"(end|stop|offset)([^a-z].*|time)?|[tx]max|entime",),
    "duration": ("duration",),
}
# Spreadsheets put a heading, a comment or "sep=;" above the titles.
TITLES_WITHIN = 20
Row = Mapping[str, str]


def is_number(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell.strip().lstrip("-")))


def cells_of(lines: Sequence[str], mark: str) -> list[list[str]]:
    """Between tabs and bars a quote is part of the sentence, as in Common Voice and LJSpeech,
    unless all cells have them."""
    if (
        mark == ","
        and not any('"' in line for line in lines)
        and any(re.search(r",\S", n) for n in lines)
    ):
        # A comma before a space is then the sentence's own.
        return [[cell.strip() for cell in re.split(",(?! )", line)] for line in lines]
    is_quoted = mark in ",;" or all(f'"{mark}"' in line for line in lines[-2:])
    rows = csv.reader((f"{line}\n" for line in lines), delimiter=mark)
    return [
        [c.strip() for c in row] for row in (rows if is_quoted else (n.split(mark) for n in lines))
    ]


def columns_of(titles: Sequence[str]) -> dict[str, int]:
    """The place of each kind of column that the titles name."""
    plain, places = [title.strip('"# ').lower() for title in titles], dict[str, int]()
    for kind, patterns in _TITLES.items():
        for at in (n for p in patterns for n, t in enumerate(plain) if re.fullmatch(p, t)):
            if at not in places.values():
                places.setdefault(kind, at)
    return places


def _refuse_two(first: str, second: str) -> NoReturn:
    raise Unusable(
        f'its words could be "{first[:40]}" or "{second[:40]}"; say which with --columns, as in '
        "--columns=file,text,- or --columns=file,-,text"
    )


def words_column(columns: Sequence[Sequence[str]]) -> Sequence[str]:
    """The one that can be the words: numbers are not, nor are single names beside sentences.

    LJSpeech and LibriTTS have the same text twice, and end with the one that was spoken.
    """
    texts = [column for column in columns if not all(map(is_number, filter(None, column)))]
    sentences = [column for column in texts if any(len(cell.split()) > 1 for cell in column)]
    *others, last = sentences or texts or columns
    for other in others:
        pairs = [
            [{*re.findall(r"\w+", c.lower())} for c in pair]
            for pair in zip(other, last, strict=True)
        ]
        plain = [(a, b) for a, b in pairs if not re.search(r"\d", "".join(a))]
        if 2 * sum(len(a & b) for a, b in plain) < sum(max(len(a), len(b)) for a, b in plain):
            _refuse_two(other[0], last[0])
    return last


def _rows(table: list[list[str]], titles: Sequence[str], places: Mapping[str, int]) -> list[Row]:
    """A title such as "start_ms" gives the unit of its times."""
    rows = [{kind: row[at] for kind, at in places.items() if at < len(row)} for row in table]
    for kind in places.keys() & {"start", "end", "duration"}:
        if re.search(r"(?i)(?<![a-z])(ms|msec)\b|milli", titles[places[kind]]):
            rows = [r | {kind: str(seconds_of(r[kind]) / 1000)} if r.get(kind) else r for r in rows]
    # Whisper's table of cues has just these titles, and whole milliseconds.
    if [*titles] == ["start", "end", "text"] and all("".join(r[:2]).isdecimal() for r in table):
        return [row | {"is_hint": "true"} for row in rows]
    return [*rows]


def titled_rows(
    lines: Sequence[str], within: int = TITLES_WITHIN, given: str = ""
) -> list[Row] | None:
    """The rows below a line of titles, if one of the first lines names two kinds of column.

    The user's ``given`` titles stand in for any that the file has.
    """
    if given:
        titles = given.split(",")
        mark = next(
            (
                m
                for m in MARKS
                if any(line.count(m) >= len(titles) - 1 for line in lines[:TITLES_WITHIN])
            ),
            "",
        )
        table = cells_of(lines, mark) if mark else []
        is_titled = bool(table and columns_of(table[0]).keys() & {"name", "start"})
        return _rows(table[is_titled:], titles, columns_of(titles)) or None
    for number, line in enumerate(lines[:within]):
        for mark in MARKS:
            places = columns_of(titles := line.split(mark))
            # Titles are short, unlike the clauses of a sentence.
            if any(len(titles[at].split()) > 3 for at in places.values()) or line[-1] in ".!?":
                continue
            if places.keys() == {"text"} and not number and mark != ",":
                places["name"] = int(not places["text"])
            is_table = places.keys() & {"name", "start"} or places.keys() >= {"text", "speaker"}
            if is_table and len(titles) > 1 and places.keys() & {"text", "speaker"}:
                table = cells_of(lines[number + 1 :], mark)
                texts = [
                    at
                    for at, t in enumerate(titles)
                    if re.fullmatch(_TITLES["text"][1], t.strip('"# ').lower())
                ]
                if len(texts) > 1 and places["text"] in texts:
                    whole = [[row[at] for at in texts] for row in table if row[texts[-1] :]]
                    words_column([*zip(*whole, strict=True)][::-1] or [()])
                return _rows(table, titles, places)
    return None


def seconds_of(cell: str) -> float:
    """A whole number stays an int."""
    if not _TIME.fullmatch(cell):
        raise Unusable(f'"{cell[:40]}" is no time; write seconds, as in 12.5 or 0:12.5')
    if cell.isdecimal():
        return int(cell)
    parts = reversed(cell.replace(",", ".").split(":"))
    return sum(float(part) * 60**place for place, part in enumerate(parts))


def segment_of(row: Row) -> Segment:
    text, speaker = row.get("text", ""), row.get("speaker", "")
    # A manifest of NeMo's has the offset of the start, and a duration.
    if text and "duration" in row and ("start" in row) != ("end" in row):
        start = float(seconds_of(row.get("start") or row.get("end", "")))
        return Segment(text, start, start + seconds_of(row["duration"]), speaker)
    if not (text and "start" in row and "end" in row):
        return Segment(text, speaker=speaker)
    start, end = seconds_of(row["start"]), seconds_of(row["end"])
    if end < start:
        raise Unusable(f"a segment ends at {row['end']}, before its start at {row['start']}")
    return Segment(text, start, end, speaker, is_hint="is_hint" in row)


def _time_columns(rows: list[list[str]]) -> tuple[int, int] | None:
    """The start's and the end's: the first two of one notation, after any count of the rows."""
    width = min(map(len, rows))
    numeric = [at for at in range(width) if all(_TIME.fullmatch(row[at]) for row in rows)]
    if len(numeric) > 2 and all(row[numeric[0]] == str(n) for n, row in enumerate(rows, 1)):
        del numeric[0]
    alike = [at for at in numeric if (":" in rows[0][at]) == (":" in rows[0][numeric[0]])]
    return (alike[0], alike[1]) if len(alike) > 1 else None


def _spaced(line: str) -> list[str]:
    """Two times and the words. Before them may stand a speaker."""
    fields = _RANGE.sub(r"\1 \2", line).split()
    for at in (0, 1):
        times = fields[at : at + 2]
        if len([*filter(_TIME.fullmatch, times)]) == 2 and ("." in "".join(times) or not at):
            return [fields[0] if at else "", *times, " ".join(fields[at + 2 :])]
    return [line]


def _are_counts(segments: list[Segment]) -> bool:
    """Whole numbers in a sentence could be words. Times count up, from 0 or over several lines."""
    in_order = all(a.start <= b.start for a, b in pairwise(segments))
    return in_order and (segments[-1].end or 0) >= 1000 and bool(segments[2:] or not segments[0][1])


def _labels(table: list[list[str]], is_prose: bool) -> list[Segment] | None:
    timed = [at for at, row in enumerate(table) if sum(map(is_number, row)) > 1]
    if 2 * len(timed) < len(table) or not (columns := _time_columns([table[n] for n in timed])):
        return None
    (first, last), rows = columns, list[Row]()
    # A line with only one of its times is damaged, and is neither a heading nor more words.
    timed = [
        at
        for at, row in enumerate(table)
        if row[last:] and any(map(is_number, (row[first], row[last])))
    ]
    for at, following in pairwise([*timed, len(table)]):
        cells = table[at]
        before = [cell for cell in cells[:first] if cell and not is_number(cell)]
        # Numbers before the last column are further times, or a score.
        after = [cell for cell in cells[last + 1 : -1] if not is_number(cell)]
        after += cells[last + 1 :][-1:]
        if len(after := [*filter(None, after)]) > 1 and not is_prose:
            after = [*words_column([[cell] for cell in after])]
        after += [" ".join(more) for more in table[at + 1 : following]]
        text = " ".join(after) if after or not before else before.pop()
        speaker = "".join(before[-1:])
        rows.append({"text": text, "start": cells[first], "end": cells[last], "speaker": speaker})
    speakers = [row["speaker"] for row in rows]
    # Then the words stand before the times, and what follows them is a score.
    if all(is_number(row["text"]) for row in rows) and any(
        " " in "".join(table[n][:first]) for n in timed
    ):
        return None
    # A name that is new on each line, and is numbered, is the utterance's.
    if len(set(speakers)) == len(rows) > 1 and all(re.search("[-_][0-9]{3}", n) for n in speakers):
        rows = [{**row, "speaker": ""} for row in rows]
    if is_prose and all(row["start"].isdecimal() and row["end"].isdecimal() for row in rows):
        counts = [Segment("", int(row["start"]), int(row["end"])) for row in rows]
        if not _are_counts(counts):
            return None
    return [segment_of(row) for row in rows]


def timed_labels(lines: Sequence[str]) -> list[Segment] | None:
    """Lines with a start, an end and words, as Audacity, ELAN, FAVE, HTK and TIMIT have them.

    A column before the times is the speaker. Lines above the first time are a heading.
    """
    # Audacity gives a label's frequencies on a line of their own.
    lines = [line for line in lines if not line.startswith(("\\\t", ";;"))]
    for mark in (mark for mark in "\t;| ," if any(mark in line for line in lines[:50])):
        if mark == "," and not any(map(_COMMAS.match, lines[:50])):
            continue
        table = [*map(_spaced, lines)] if mark == " " else cells_of(lines, mark)
        if segments := _labels(table, is_prose=mark in " ,"):
            # Whisper prints its cues so.
            return [s._replace(is_hint=bool(re.match(r"\[.*?->", lines[0]))) for s in segments]
    return None


def stm_segments(lines: Sequence[str]) -> list[tuple[str, Segment]]:
    """By NIST's definition, each with its recording's name; nothing unless most lines follow it."""
    lines = [line for line in lines if not line.startswith(";;")]
    matches = [*filter(None, map(_STM.fullmatch, lines))]
    entries = []
    for name, channel, speaker, start, end, said in (match.groups("") for match in matches):
        # Of alternatives, as in "{ um / uh / @ }", the first stands for all.
        text = re.sub(r"(?i)\{([^/{}]*)/[^{}]*\}|ignore_time_segment_in_scoring", r"\1", said)
        segment = segment_of({"text": text.strip(), "start": start, "end": end, "speaker": speaker})
        number = (
            int(channel) - 1 if channel.isdecimal() else {"A": 0, "B": 1}.get(channel.upper(), -1)
        )
        if segment.end is not None:
            entries.append((name, Segment(text, float(start), float(end), speaker, number)))
    return entries if 2 * len(matches) > len(lines) else []
