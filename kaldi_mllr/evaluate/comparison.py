"""The tables of a paper: methods by amounts of speech, and each method against each other one."""

from itertools import combinations

import numpy as np

from ..base.arrays import Array
from .scoring import BASELINE, Record, markdown_table
from .significance import matched_pairs

# The head, and then the rows.
Grid = list[list[str]]
NOBODY = "-"


def utterance_errors(first: Record, second: Record) -> tuple[Array, Array]:
    """Of two rows, in one order."""
    return (
        np.concatenate([record["errors"] for record in first["speakers"].values()]),
        np.concatenate([second["speakers"][key]["errors"] for key in first["speakers"]]),
    )


def _amounts(rows: list[Record]) -> list[int | None]:
    return list(dict.fromkeys(row["utterances"] for row in rows if row["method"] != BASELINE))


def by_method(rows: list[Record]) -> dict[str, dict[int | None, Record]]:
    """Each method's row for each amount. A label that is used again gets a prime."""
    methods: dict[str, dict[int | None, Record]] = {}
    for row in rows:
        label = row["method"]
        while row["utterances"] in methods.get(label, {}):
            label += "'"
        amounts = _amounts(rows) if label == BASELINE else [row["utterances"]]
        methods.setdefault(label, {}).update(dict.fromkeys(amounts, row))
    return methods


def has_result(row: Record) -> bool:
    """A method that adapted to nobody has only the unadapted model's errors."""
    return row["method"] == BASELINE or bool(row["adapted_speakers"])


def comparisons(rows: list[Record]) -> list[Record]:
    """Each method against each earlier one, at each amount where both have a result."""
    return [
        {
            "method": name,
            "against": other_name,
            "utterances": amount,
            "difference": row["wer"] - other[amount]["wer"],
            "p": matched_pairs(*utterance_errors(row, other[amount])),
        }
        for (other_name, other), (name, cells) in combinations(by_method(rows).items(), 2)
        for amount, row in cells.items()
        if amount in other and has_result(row) and has_result(other[amount])
    ]


def _heads(rows: list[Record]) -> list[str]:
    seconds = {row["utterances"]: row["seconds"] for row in rows}
    return [f"{amount or 'all'} utt., {seconds[amount]:.1f} s" for amount in _amounts(rows)]


def rate_grid(rows: list[Record]) -> Grid:
    def cell(row: Record | None) -> str:
        if row is None or not has_result(row):
            return NOBODY
        share = f" ({row['adapted_speakers']}/{len(row['speakers'])})"
        return f"{row['wer']:.2f}" + share * (row["method"] != BASELINE)

    amounts, methods = _amounts(rows), by_method(rows).items()
    lines = ([name, *(cell(cells.get(amount)) for amount in amounts)] for name, cells in methods)
    return [["method", *_heads(rows)], *lines]


def pair_grid(rows: list[Record], pairs: list[Record]) -> Grid:
    lines: dict[tuple[str, str], dict[int | None, str]] = {}
    for pair in pairs:
        p = "no p" if (value := pair["p"]) is None else f"{value:.3f}".replace("0.000", "<0.001")
        cells = lines.setdefault((pair["method"], pair["against"]), {})
        cells[pair["utterances"]] = f"{pair['difference']:+.2f} ({p})"
    amounts = _amounts(rows)
    body = ([*names, *(cells.get(n, NOBODY) for n in amounts)] for names, cells in lines.items())
    return [["method", "against", *_heads(rows)], *body]


def paper_tables(rows: list[Record], pairs: list[Record]) -> str:
    grids = {
        "WER (%), and how many speakers were adapted to; a dash means none": rate_grid(rows),
        "Difference in WER, and p of the matched-pair test": pair_grid(rows, pairs),
    }
    return "\n\n".join(
        f"{title}\n\n{markdown_table(head, body)}" for title, (head, *body) in grids.items()
    )
