"""One self-contained HTML page. Data reaches it as JSON and is only ever set as text."""

import base64
import io
import json
import re
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .comparison import comparisons, has_result, pair_grid, rate_grid, utterance_errors
from .scoring import BASELINE, Record, count_adapted, without_folders
from .significance import change_interval, matched_pairs, rate_interval


def _with_statistics(row: Record, baseline: Record | None) -> Record:
    if not row["words"]:
        return row
    speakers = row["speakers"]
    scored = [record for record in speakers.values() if record["words"]]
    errors = np.array([sum(record["errors"]) for record in scored])
    words = np.array([record["words"] for record in scored])
    row = row | {"interval": rate_interval(errors, words)}
    row.setdefault("adapted_speakers", 0 if row["method"] == BASELINE else count_adapted(speakers))
    if baseline and row["method"] != BASELINE:
        row["p"] = matched_pairs(*utterance_errors(row, baseline))
        before = np.array(
            [sum(baseline["speakers"][k]["errors"]) for k, r in speakers.items() if r["words"]]
        )
        row["change_interval"] = change_interval(errors - before, words)
    return row


def with_statistics(rows: list[Record]) -> list[Record]:
    baseline = next((row for row in rows if row["method"] == BASELINE), None)
    return [_with_statistics(row, baseline) for row in rows]


def _label(text: str) -> str:
    """Matplotlib reads $ as maths and hides labels that start with _; XML has no controls."""
    printable = "".join(c if c.isprintable() else "?" for c in text[:100])
    return textwrap.indent(textwrap.fill(printable, 28), " ").replace("$", r"\$")


def plot(rows: list[Record], kind: str = "svg", narrow: bool = False) -> bytes:
    """Error rate against seconds of speech, with 95% intervals."""
    methods = [name for name in dict.fromkeys(row["method"] for row in rows) if name != BASELINE]
    size = (4, 3.4 + 0.25 * len(methods)) if narrow else (8, 4.2)
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    for row in rows:
        if row["method"] == BASELINE:
            axes.axhline(row["wer"], color="0.35", linestyle="--", label=_label(BASELINE))
            if row["interval"]:
                axes.axhspan(*row["interval"], color="0.5", alpha=0.12, linewidth=0)
    ticks, crosses = set(), list[tuple[float, float]]()
    for number, method in enumerate(methods):
        series = sorted(
            (row for row in rows if row["method"] == method), key=lambda r: r["seconds"]
        )
        seconds, rates = (np.array([row[key] for row in series]) for key in ("seconds", "wer"))
        seconds = np.maximum(seconds, 0.1)
        bars = np.abs(np.array([row["interval"] or [row["wer"]] * 2 for row in series]).T - rates)
        # A little apart, so that the methods' intervals do not hide each other.
        shift = 1.03 ** (number - (len(methods) - 1) / 2)
        style: dict[str, Any] = {"marker": "osD^vP*X"[number % 8], "elinewidth": 0.7, "capsize": 2}
        # Open markers and other dashes, so that a line under another still shows.
        style |= {"fillstyle": "none", "linestyle": ("-", (0, (5, 2)), ":", "-.")[number % 4]}
        axes.errorbar(seconds * shift, rates, bars, label=_label(method), **style)
        ticks |= {float(f"{value:.2g}") for value in seconds}
        idle = [not has_result(row) for row in series]
        crosses += zip(seconds[idle] * shift, rates[idle], strict=True)
    if crosses:
        x, y = np.transpose(crosses)
        axes.scatter(x, y, s=90, c="0.2", marker="x", label=_label("nobody adapted"))
    axes.set(xscale="log", xlabel="seconds of adaptation speech", ylabel="word error rate (%)")
    axes.set_xticks(sorted(ticks), [f"{tick:g}" for tick in sorted(ticks)])
    axes.minorticks_off()
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower left" if narrow else "outside right upper", frameon=False)
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        blank: dict[str, Any] = (
            {"Creator": None, "Date": None} if kind == "svg" else {"Software": None}
        )
        figure.savefig(image, format=kind, dpi=130, metadata=blank)
    return image.getvalue()


def render(result: Record) -> bytes:
    rows = with_statistics(result["rows"])
    data = {
        "title": without_folders(result["title"]),
        "tree": result["tree"],
        "rows": rows,
        "plot": None,
    }
    data |= {name: result.get(name) for name in ("alignment", "words_first")}
    if all(row["words"] for row in rows) and not data["words_first"]:
        data |= {"grid": rate_grid(rows), "pairs": pair_grid(rows, comparisons(rows))}
        for name, narrow in (("plot", False), ("narrow_plot", True)):
            image = base64.b64encode(plot(rows, narrow=narrow)).decode()
            data[name] = f"data:image/svg+xml;base64,{image}"
    here = Path(__file__)
    parts = {
        # With < escaped, no name can close the script element.
        "DATA": json.dumps(data, allow_nan=False).replace("<", "\\u003c"),
        "SCRIPT": here.with_suffix(".js").read_text("utf-8"),
    }
    page = here.with_suffix(".html").read_text("utf-8")
    return re.sub(r"@(DATA|SCRIPT)@", lambda match: parts[match[1]], page).encode()
