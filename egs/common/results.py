"""Prints a recipe's RESULTS from its scored decoding folders.

The arguments are a description, the model's folder and the scored data folder.
"""

import sys
from pathlib import Path

import numpy as np

from kaldi_mllr.base.word_errors import score
from kaldi_mllr.evaluate.scoring import markdown_table
from kaldi_mllr.evaluate.significance import ratio_interval
from kaldi_mllr.kaldi.text import read_lists

DESCRIPTION, MODEL, DATA = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
TEXT, SPEAKERS = read_lists(DATA / "text"), read_lists(DATA / "spk2utt")
WORDS = sum(map(len, TEXT.values()))
SCRIPTS = {
    "unadapted": "no adaptation",
    "fmllr": "steps/decode_fmllr.sh",
    "basis": "steps/decode_basis_fmllr.sh",
    "map": "steps/decode_fmllr.sh, then steps/decode_with_map.sh",
    "mllr": "local/decode_mllr.sh",
}
STEPS = {"fmllr": "fMLLR", "basis": "basis fMLLR", "mllr": "MLLR", "map": "MAP"}
OURS = {"default": "kaldi-mllr", "prior": "with a prior", "feature": "in feature space"}
COMPARISON = ["ours ÷ Kaldi's errors", "95% from", "95% to"]
# The line of utils/best_wer.sh for each folder that a table uses.
SCORED: dict[Path, str] = {}


def errors_in(folder):
    """Each speaker's, at the folder's best LM weight and insertion penalty."""
    if not (folder / "best_words").exists():
        raise SystemExit(f"{folder} is unfinished: run the stage that makes it again.")
    SCORED[folder] = (folder / "best_wer").read_text().strip()
    found = read_lists(folder / "best_words")
    scored = (
        score((TEXT[k] for k in own), (found.get(k, []) for k in own)) for own in SPEAKERS.values()
    )
    return np.array([sum(speaker["errors"]) for speaker in scored])


def rate(errors):
    return f"{100 * errors.sum() / WORDS:.2f}"


def seconds_each(data):
    lengths = read_lists(data / "utt2num_frames").values()
    return f"{sum(int(length) for (length,) in lengths) / 100 / len(SPEAKERS):.1f}"


def compared(ours, kaldis):
    return [f"{value:.2f}" for value in (ours.sum() / kaldis.sum(), *ratio_interval(ours, kaldis))]


def show(title, head, rows):
    print(f"\n## {title}\n\n{markdown_table(head, rows)}")


def without_transcripts():
    folders = {name: MODEL / f"decode_{DATA.name}_{name}" for name in SCRIPTS}
    errors = {name: errors_in(folder) for name, folder in folders.items() if folder.exists()}
    rows = [[SCRIPTS[name], rate(errors[name])] for name in errors]
    show("Without transcripts", ["script", "WER (%)"], rows)
    best = min((n for n in ("fmllr", "basis", "map") if n in errors), key=lambda n: errors[n].sum())
    row = [seconds_each(DATA), *(rate(errors[name]) for name in ("unadapted", best, "mllr"))]
    row += compared(errors["mllr"], errors[best])
    row.append(f"{(errors['mllr'] > errors['unadapted']).sum()} of {len(SPEAKERS)}")
    head = ["seconds", "unadapted WER", "Kaldi's best WER", "our WER", *COMPARISON]
    head.append("speakers worse than unadapted")
    show("Without transcripts, compared", head, [row])


def chain_name(folder):
    return " + ".join(STEPS[step] for step in folder.name.split("_")[2:] if step != "plain")


def with_transcripts(amounts):
    unadapted = errors_in(MODEL / f"decode_{DATA.name}_unadapted")
    everything, rows, pairs = {}, [], []
    for n in amounts:
        chains = {chain_name(f): errors_in(f) for f in sorted(MODEL.glob(f"enrol{n}_kaldi_*"))}
        ours = {label: errors_in(MODEL / f"enrol{n}_ours_{name}") for name, label in OURS.items()}
        for label, errors in (chains | ours).items():
            everything.setdefault(label, []).append(rate(errors))
        best = min(chains, key=lambda label: chains[label].sum())
        seconds = seconds_each(DATA.parent / f"enrol{n}")
        pairs.append((ours[OURS["default"]], chains[best]))
        rates = [rate(errors) for errors in (unadapted, chains[best], pairs[-1][0])]
        rows.append([n, seconds, rates[0], best, *rates[1:], *compared(*pairs[-1])])
    head = ["method", *(f"WER, {n} utterances" for n in amounts)]
    show("With transcripts", head, [[label, *rates] for label, rates in everything.items()])
    rows.append(["all", *[""] * 5, *compared(*np.sum(pairs, axis=0))])
    head = ["utterances", "seconds", "unadapted WER", "Kaldi's best chain", "its WER", "our WER"]
    show("With transcripts, compared", [*head, *COMPARISON], rows)


print(f"# {DESCRIPTION}\n\n{len(SPEAKERS)} test speakers and {WORDS:,} words.", end=" ")
print("Each system is at its best LM weight and insertion penalty.")
without_transcripts()
if enrolled := sorted(int(f.name[5:].split("_")[0]) for f in MODEL.glob("enrol*_ours_default")):
    with_transcripts(enrolled)
print("\n## Each folder's best line\n", *SCORED.values(), sep="\n")
