"""Prints papers' tables beside ours, from the files of "kaldi-mllr evaluate --write-result".

The arguments are the folder of those files, and the papers' names. "lines" lists every result.
"""

import json
import sys
from pathlib import Path

FOLDER = Path(sys.argv[1])
TASKS = ("adults", "women", "children", "accents")
# Each line has the conditions, the amount of speech, and the paper's figures in our columns' order.
CUI_ALWAN = """
table VI, matched  | 1 utt.    | 7.5  | 5.9 | 5.8 | 6.7 | -   | 5.8 | 5.9
table VI, matched  | 3 utt.    | 7.5  | 5.7 | 5.5 | 5.5 | 7.0 | 6.2 | 5.5
table VI, matched  | 10 utt.   | 7.5  | 5.4 | 5.1 | 4.9 | 5.2 | 5.2 | 4.9
table VI, matched  | 50 utt.   | 7.5  | 5.0 | 4.7 | 4.5 | 4.4 | 4.4 | 4.2
table VI, matched  | 100 utt.  | 7.5  | 4.8 | 4.5 | 4.2 | 4.1 | 4.1 | 3.9
table II, women    | 5 digits  | 13.0 | 1.4 | 1.7 | 2.9 | -   | 1.7 | 1.3
table II, women    | 35 digits | 13.0 | 0.6 | 0.6 | 0.5 | 0.5 | 0.6 | 0.5
table V, children  | 5 digits  | 2.9  | 1.4 | 1.6 | 9.3 | -   | 1.4 | 1.4
table V, children  | 35 digits | 2.9  | 1.0 | 0.8 | 0.8 | 1.0 | 0.8 | 0.6
"""
DOH_STERN = """
table 1, native     | 5 utt. | 21.9 | 18.3 | 18.0 | 17.2 | |
table 1, non-native | 5 utt. | 27.3 | 23.7 | 20.9 | 20.1 | |
"""
# Tables 3 to 8, for H1 Dev, H1 Eval and S5.
GALES = """
unadapted                 | 9.57 | 9.20 | 8.95
1 class                   | 8.49 | 8.30 | 7.27
2 classes                 | 8.39 | 8.21 | 7.33
2 trained classes         |      | 8.22 |
2 with trained weights    |      | 8.23 |
2 with run-time weights   | 8.27 | 8.21 |
4 classes                 | 8.59 | 8.11 | 7.18
threshold                 | 8.63 | 8.02 | 7.24
cross-validation, 6 folds | 8.72 | 8.07 | 7.18
cross-validation, 2 folds | 8.38 | 8.16 |
descending                | 7.93 | 7.95 | 6.93
"""
# Table 4: before adapting, after one iteration, and after each speaker's best of 50.
NAVARRO = ("90.81", "92.94", "94.43")
ITERATIONS = (1, 2, 5, 10)


def published(text):
    return [[cell.strip() for cell in line.split("|")] for line in text.strip().splitlines()]


def results(experiment):
    paths = {task: FOLDER / experiment / f"{task}.json" for task in TASKS}
    return {task: json.loads(path.read_text()) for task, path in paths.items() if path.exists()}


def row_of(result, method, amount):
    rows = (row for row in result["rows"] if row["method"] == method)
    return next(row for row in rows if method == "unadapted" or row["utterances"] == amount)


def cell(row, key="wer"):
    """With the number of speakers who were adapted to, unless that is all of them."""
    adapted, speakers = row["adapted_speakers"], len(row["speakers"])
    if row["method"] == "unadapted" or adapted == speakers:
        return f"{row[key]:.2f}"
    return f"{row[key]:.2f} ({adapted}/{speakers})" if adapted else "-"


def p_value(result, amount, *pair):
    for test in result["comparisons"]:
        is_pair = {test["method"], test["against"]} == {*pair}
        if is_pair and test["utterances"] == amount and test["p"] is not None:
            return "<0.001" if test["p"] < 0.001 else f"{test['p']:.3f}"
    return "-"


def show(title, head, rows):
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    print(f"\n## {title}\n")
    for line in (head, ["-" * width for width in widths], *rows):
        print(f"| {' | '.join(map(str.ljust, line, widths))} |")


def by_amount(title, experiment, figures, methods, pairs):
    rows = [[f"paper, {first}", *rest, *[""] * len(pairs)] for first, *rest in figures]
    for task, result in results(experiment).items():
        for amount, seconds in {r["utterances"]: r["seconds"] for r in result["rows"][1:]}.items():
            cells = [cell(row_of(result, method, amount)) for method in ("unadapted", *methods)]
            tests = [p_value(result, amount, *pair) for pair in pairs]
            rows.append([task, f"{amount} utt., {seconds:.0f} s", *cells, *tests])
    tests = [f"p, {first} and {second}" for first, second in pairs]
    show(title, ["speakers", "speech", "unadapted", *methods, *tests], rows)


def cui_alwan():
    methods = ("band-3", "band-7", "blocks-3", "full", "choice", "average")
    by_amount("Cui and Alwan", "cui_alwan", published(CUI_ALWAN), methods, [methods[-2:]])


def doh_stern():
    pairs = [("MLLR", "PC"), ("MLLR", "WPC")]
    methods = ("MLLR", "PC", "WPC", "our PC", "our WPC")
    by_amount("Doh and Stern", "doh_stern", published(DOH_STERN), methods, pairs)


def gales():
    ours = results("gales")
    rows = [
        [method, *figures, *(cell(row_of(result, method, None)) for result in ours.values())]
        for method, *figures in published(GALES)
    ]
    seconds = (f"{result['rows'][1]['seconds']:.0f}" for result in ours.values())
    rows.append(["seconds of speech", *[""] * 3, *seconds])
    for pair in (
        ("2 classes", "2 trained classes"),
        ("2 classes", "2 with trained weights"),
        ("2 classes", "2 with run-time weights"),
        ("threshold", "cross-validation, 6 folds"),
        ("threshold", "descending"),
    ):
        tests = (p_value(result, None, *pair) for result in ours.values())
        rows.append([f"p, {' and '.join(pair)}", *[""] * 3, *tests])
    show("Gales", ["method", "paper, H1 Dev", "paper, H1 Eval", "paper, S5", *ours], rows)
    methods = ("threshold", "cross-validation")
    by_amount("Gales, by amount of transcribed speech", "gales_amounts", [], methods, [methods])


def best_accuracy(rows):
    """Of the sentences, if each speaker had the best of these rows."""
    errors = {
        name: [row["speakers"][name]["errors"] for row in rows] for name in rows[0]["speakers"]
    }
    right = sum(max(counts.count(0) for counts in each) for each in errors.values())
    return f"{100 * right / sum(len(each[0]) for each in errors.values()):.2f}"


def navarro():
    blank = [""] * (len(ITERATIONS) - 1)
    table = [["paper, table 4", "250 utt.", "least-squares", *NAVARRO[:2], *blank, NAVARRO[2], ""]]
    for task, result in results("navarro").items():
        unadapted, first, *_ = result["rows"]
        amount, speech = (
            first["utterances"],
            f"{first['utterances']} utt., {first['seconds']:.0f} s",
        )
        for criterion in ("least-squares", "likelihood"):
            labels = [f"{criterion}, {count}" for count in ITERATIONS]
            rows = [unadapted, *(row_of(result, label, amount) for label in labels)]
            cells = [cell(row, "sentence_accuracy") for row in rows]
            test = p_value(result, amount, labels[0], labels[-1])
            table.append([task, speech, criterion, *cells, best_accuracy(rows), test])
    head = ["speakers", "speech", "estimate", "unadapted", *map(str, ITERATIONS)]
    head += ["each speaker's best", f"p, {ITERATIONS[0]} and {ITERATIONS[-1]}"]
    show("Navarro and others", head, table)


def lines():
    print("\n## Each result's line\n")
    for path in sorted(FOLDER.glob("*/*.json")):
        for row in json.loads(path.read_text())["rows"]:
            if row["adapted_speakers"] or row["method"] == "unadapted":
                amount = "all" if row["utterances"] is None else row["utterances"]
                counts = f"[ {row['errors']} / {row['words']} ]"
                print(f"%WER {row['wer']:.2f} {counts} {path}: {row['method']}; {amount} utt.")


TABLES = {table.__name__: table for table in (cui_alwan, doh_stern, gales, navarro, lines)}
for name in sys.argv[2:]:
    TABLES[name]()
