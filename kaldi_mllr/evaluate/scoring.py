"""The result file that ``evaluate`` writes and ``report`` reads."""

import re
from collections.abc import Iterable
from typing import Any

RESULT_KIND = "kaldi-mllr evaluation"
RESULT_VERSION = 1
BASELINE = "unadapted"
# Kaldi's usual frame shift.
FRAMES_PER_SECOND = 100
Record = dict[str, Any]


def count_adapted(speakers: dict[str, Record]) -> int:
    """Folders, and results of earlier releases, say so only in a speaker's details."""
    return sum(
        record.get("adapted", (record.get("details") or {}).get("adapted", True))
        for record in speakers.values()
    )


def make_row(method: str, amount: int | None, speakers: dict[str, Record]) -> Record:
    """``amount`` is the number of utterances adapted on, or None for all that are scored."""
    errors = [count for record in speakers.values() for count in record["errors"]]
    words = sum(record["words"] for record in speakers.values())
    return {
        "method": method,
        "utterances": amount,
        "seconds": sum(record["seconds"] for record in speakers.values()) / len(speakers),
        "wer": 100 * sum(errors) / max(words, 1),
        "sentence_accuracy": 100 * errors.count(0) / max(len(errors), 1),
        "errors": sum(errors),
        "words": words,
        "adapted_speakers": 0 if method == BASELINE else count_adapted(speakers),
        "speakers": speakers,
    }


def without_folders(text: str) -> str:
    """A report is passed on, and an absolute path tells of its owner and their machine."""
    return re.sub(r"(?<![\w.])/(?:(?! on )[^():,])*/", "", text)


def make_result(title: str, rows: list[Record], parents: list[int]) -> Record:
    head = {"kind": RESULT_KIND, "version": RESULT_VERSION}
    return head | {"title": title, "tree": parents, "rows": rows}


def format_table(rows: list[Record]) -> str:
    width = max(len(row["method"]) for row in rows)
    lines = [f"{'method':{width}}  utterances  seconds     WER  sentences right"]
    for row in rows:
        amount = "all" if row["utterances"] is None else row["utterances"]
        lines.append(
            f"{row['method']:{width}}  {amount:>10}  {row['seconds']:7.1f}  {row['wer']:6.2f}"
            f"  {row['sentence_accuracy']:15.2f}"
        )
    return "\n".join(lines)


def markdown_table(head: list[str], rows: Iterable[list[Any]]) -> str:
    """With its columns padded, so that it reads as plain text too."""
    lines = [head, *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
