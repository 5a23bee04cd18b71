"""What a folder from ``align`` says about its corpus: how much was aligned, and the worst
places."""

import csv
import heapq
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

from ..audio.results.files import from_cell
from ..audio.results.transcript import DOUBTFUL, UNTRANSCRIBED
from ..kaldi.files import plain
from ..kaldi.text import read_keyed
from .scoring import Record, without_folders

_PLACES, _CONTEXT, _LISTED = 50, 3, 100


def _kind(row: Record) -> str:
    if not row["start"]:
        return "not spoken"
    if row["word"] == UNTRANSCRIBED:
        return "untranscribed"
    return "unsure" if float(row["confidence"]) < DOUBTFUL else ""


def _places(rows: list[Record]) -> Iterator[Record]:
    """Each run of doubtful rows in one recording, with some words around it."""
    kinds = [*map(_kind, rows)]
    for is_doubtful, group in groupby(range(len(rows)), lambda at: bool(kinds[at])):
        if not is_doubtful:
            continue
        run = list(group)
        shown = range(max(run[0] - _CONTEXT, 0), min(run[-1] + 1 + _CONTEXT, len(rows)))
        timed = [rows[at] for at in shown if rows[at]["start"]]
        # A word counts as a third of a second.
        weights = (
            float(rows[at]["end"]) - float(rows[at]["start"])
            if kinds[at] == "untranscribed"
            else 1 / 3
            for at in run
        )
        yield {
            "recording": from_cell(rows[0]["recording"]),
            "times": f"{timed[0]['start']} to {timed[-1]['end']}" if timed else "",
            "size": sum(weights),
            "words": [
                (from_cell(rows[at]["written"] or rows[at]["word"]), kinds[at]) for at in shown
            ],
        }


def alignment_summary(folder: Path) -> Record:
    """A folder of release 0.2 has no ``words.csv``, and so no places."""
    aligned, skipped, unknown = (
        read_keyed(plain(folder / name)) for name in ("fit.txt", "failed.txt", "unknown_words.txt")
    )
    kinds, worst = Counter[str](), list[Record]()
    if (folder / "words.csv").exists():
        with open(folder / "words.csv", encoding="utf-8-sig", errors="replace", newline="") as file:
            for _, group in groupby(csv.DictReader(file), lambda row: row["recording"]):
                kinds.update(map(_kind, rows := list(group)))
                worst = heapq.nlargest(
                    _PLACES, [*worst, *_places(rows)], lambda place: place["size"]
                )
    counts = {
        "utterances aligned": len(aligned),
        "utterances skipped": len(skipped),
        "words with a time": kinds[""] + kinds["unsure"],
        "of those, unsure": kinds["unsure"],
        "words not spoken": kinds["not spoken"],
        "stretches without a transcript": kinds["untranscribed"],
        "words that the lexicon lacks": len(unknown),
    }
    skipped = {key: without_folders(why) for key, why in skipped.items()}
    lists = {"skipped": [*skipped.items()][:_LISTED], "unknown": [*unknown.items()][:_LISTED]}
    corrections: list[list[str]] = []
    if (path := folder / "corrections.csv").exists():
        _, *corrections = csv.reader(path.read_text("utf-8-sig", "replace").splitlines())
    by_phone = [[from_cell(phone) or "all phones", *rest] for phone, *rest in corrections]
    return {"counts": [*counts.items()], "places": worst, "corrections": by_phone, **lists}
