"""Puts the tables of the RESULTS files into the docs, and draws the README's plot.

``make docs`` runs it. A table stands between ``<!-- FILE: SECTION -->`` and ``<!-- end -->``.
``egs`` for the file takes that section from each recipe on real speech.
"""

import re
from pathlib import Path

from kaldi_mllr.evaluate.scoring import markdown_table

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CORPORA = {
    "librispeech": "LibriSpeech",
    "speechocean762": "children",
    "an4": "women",
    "fsdd": "accents",
}


def section(file, title):
    """Its table as rows of cells, the head first; empty if the file has no such section."""
    text = (ROOT / file).read_text("utf-8").partition(f"## {title}\n\n")[2].partition("\n\n")[0]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    return rows[:1] + rows[2:]


def table(file, title):
    if file != "egs":
        if not (rows := section(file, title)):
            raise SystemExit(f'{file} has no section "{title}"; benchmarks/run.sh makes it.')
        return markdown_table(rows[0], rows[1:])
    sections = {label: section(f"egs/{name}/RESULTS", title) for name, label in CORPORA.items()}
    head = ["task", *next(filter(None, sections.values()))[0]]
    rows = [[label, *row] for label, lines in sections.items() for row in lines[1:]]
    return markdown_table(head, rows)


def filled(page):
    def fill(match):
        return f"{match[1]}\n{table(match[2], match[3])}\n<!-- end -->"

    return re.sub(r"(?s)(<!-- (\S+): ([^>]+) -->).*?<!-- end -->", fill, page.read_text("utf-8"))


def gains():
    """(task, has transcripts, seconds, ratio, its interval's ends) from docs/results.md."""
    text = (ROOT / "docs/results.md").read_text("utf-8")
    for title in ("With transcripts", "Without transcripts"):
        lines = re.search(rf"(?s)## {title}\n.*?\n(\|.*?)\n(?!\|)", text)[1].splitlines()
        head, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
        for row in (dict(zip(head, cells, strict=True)) for cells in rows):
            if row["seconds"]:
                numbers = (
                    row[k] for k in ("seconds", "ours ÷ Kaldi's errors", "95% from", "95% to")
                )
                yield row["task"].split(",")[0], title == "With transcripts", *map(float, numbers)


def plot():
    from matplotlib.figure import Figure

    colours = dict(zip(CORPORA.values(), ("#000000", "#c4372d", "#0b5cad", "#b8860b"), strict=True))
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for task, has_transcripts, seconds, ratio, low, high in gains():
        shape = {"marker": "o"} if has_transcripts else {"marker": "s", "mfc": "white"}
        reach = [[ratio - low], [high - ratio]]
        axes.errorbar(seconds, ratio, reach, color=colours[task], lw=1, capsize=2, **shape)
    for task, colour in colours.items():
        axes.plot([], [], color=colour, lw=4, label=task)
    axes.plot([], [], "o", color="0.4", label="with transcripts")
    axes.plot([], [], "s", color="0.4", mfc="white", label="without")
    axes.axhline(1, color="0.5", ls="--", lw=1)
    axes.set(xscale="log", xlabel="seconds of speech for each speaker", ylim=(0, 1.6))
    axes.set_xticks(ticks := [1, 3, 10, 30, 100, 300], map(str, ticks))
    axes.set_ylabel("our word errors ÷ Kaldi's")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(ROOT / "docs/gain.png", dpi=120, metadata={"Software": None})


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page), "utf-8")
    plot()
