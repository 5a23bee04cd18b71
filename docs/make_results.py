"""Puts the tables of the RESULTS files into the docs, and draws the README's plot.

``make docs`` runs it. A table stands between ``<!-- FILE: SECTION -->`` and ``<!-- end -->``.
``egs`` for the file takes that section from each recipe on real speech.
"""

import re
from pathlib import Path

from kaldi_mllr.evaluation.scoring import markdown_table

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CORPORA = {
    "librispeech": "LibriSpeech",
    "speechocean762": "children",
    "an4": "women",
    "fsdd": "accents",
}
# The README shows fewer columns.
HEADLINE = ("unadapted WER", "Kaldi's best WER", "our WER", "ours ÷", "95%", "CPU")


def section(file, title):
    """Its table as rows of cells, the head first; empty if the file has no such section."""
    text = (ROOT / file).read_text("utf-8").partition(f"## {title}\n\n")[2].partition("\n\n")[0]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    return rows[:1] + rows[2:]


def table(file, title, is_headline):
    if file != "egs":
        if not (rows := section(file, title)):
            raise SystemExit(f'{file} has no section "{title}"; benchmarks/run.sh makes it.')
        return markdown_table(rows[0], rows[1:])
    found = {label: section(f"egs/{name}/RESULTS", title) for name, label in CORPORA.items()}
    head = ["task", *next(filter(None, found.values()))[0]]
    rows = [[label, *row] for label, own in found.items() for row in own[1:]]
    if is_headline:
        kept = [0, *(n for n, name in enumerate(head) if name.startswith(HEADLINE))]
        if "utterances" in head:
            rows, kept = [row for row in rows if row[1] == "all"], [0, *kept[-3:]]
        head, *rows = ([row[n] for n in kept] for row in (head, *rows))
    return markdown_table(head, rows)


def filled(page):
    def fill(match):
        return f"{match[1]}\n{table(match[2], match[3], page.name == 'README.md')}\n<!-- end -->"

    return re.sub(r"(?s)(<!-- (\S+): ([^>]+) -->).*?<!-- end -->", fill, page.read_text("utf-8"))


def plot():
    from matplotlib.figure import Figure

    _, *rows, _ = section("egs/an4/RESULTS", "With transcripts, compared")
    methods = {row[0]: row[1:] for row in section("egs/an4/RESULTS", "With transcripts")}
    seconds = [float(row[1]) for row in rows]
    lines = {
        "unadapted": ([row[2] for row in rows], "0.5", "--", ""),
        "Kaldi's MLLR": (methods["MLLR"], "#b8860b", ":", "s"),
        "Kaldi's best chain": ([row[4] for row in rows], "#c4372d", "-", "^"),
        "kaldi-mllr": ([row[5] for row in rows], "#0b5cad", "-", "o"),
    }
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for label, (rates, colour, dashes, marker) in lines.items():
        axes.plot(
            seconds, list(map(float, rates)), color=colour, ls=dashes, marker=marker, label=label
        )
    axes.set(xlabel="seconds of transcribed speech", ylabel="word error rate (%)", xticks=seconds)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(ROOT / "docs/an4.png", dpi=120, metadata={"Software": None})


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page), "utf-8")
    plot()
