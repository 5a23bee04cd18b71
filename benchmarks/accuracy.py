"""Supervised error rates on real speech, beside Kaldi's.

python benchmarks/accuracy.py <speech-dir> <work-dir> cells|feature|sat|parts|papers|trees

<speech-dir> holds the recipes an4, fsdd and ocean, and kaldi_results.tsv. Results are kept in
<work-dir>, so a run that was cut short goes on where it was; empty it to measure again.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import contextlib
import csv
import hashlib
import json
import math
import sys
from pathlib import Path
from statistics import geometric_mean
from unittest import mock

from kaldi_mllr.cli.main import main
from kaldi_mllr.data.folders import FolderReader
from kaldi_mllr.io.exp_dir import ExpDir
from kaldi_mllr.io.matrix import write_array
from kaldi_mllr.io.posteriors import write_post
from kaldi_mllr.io.tables import table_writer
from kaldi_mllr.methods.bayes import model_space as model
from kaldi_mllr.methods.bayes import offset_prior, prior, refinement, rounds

SPEECH, WORK = (Path(name).resolve() for name in sys.argv[1:3])
CONF = Path(__file__).resolve().parents[1] / "conf"
TASKS = {
    ("an4", "tri1", "women"): (1, 2, 5),
    ("fsdd", "tri1", "accented"): (2, 10, 50, 200),
    ("ocean", "tri1", "children"): (1, 3, 10),
    ("ocean", "tri1", "adults"): (1, 3, 10),
    ("ocean", "tri2", "children"): (1, 3, 10),
}
QUICK = list(TASKS)[:2]
OFFSETS = [f"{part}_VARIANCE" for part in ("GAUSSIAN", "PDF", "PHONE", "NEIGHBOUR", "SILENCE")]
VARIANCE_TAUS = [f"{level}_VARIANCE_TAU" for level in ("GLOBAL", "STATE", "PDF")]
PARTS = {
    "all parts": [],
    "strengths fixed at their start": [
        (prior, {"HYPERPRIOR_COUNT": 1e9, "DIRECTION_HYPERPRIOR_COUNT": 1e9}),
        (model, {"HYPERPRIOR_COUNT": 1e9}),
    ],
    "no band": [(prior, {"START_VARIANCES": prior.START_VARIANCES | {"band": 0}})],
    "no frequency warps": [(prior, {"START_VARIANCES": prior.START_VARIANCES | {"warp": 0}})],
    "no offsets": [(offset_prior, dict.fromkeys(OFFSETS, 1e-7))],
    "frames taken as independent": [(model, {"FRAME_CORRELATION": 0})],
    "one round": [(model, {"ROUNDS": 1})],
    "no realignment": [(rounds, {"REALIGN_FRAMES": 0})],
    "no predictive variance": [
        (refinement, {"OFFSET_VARIANCE_SCALE": 0}),
        (prior.TransformPosterior, {"variances": lambda _, points: 0 * points[:, :-1]}),
    ],
    "no variance scales": [(refinement, dict.fromkeys(VARIANCE_TAUS, 1e9))],
    "no cluster offsets": [(refinement, {"CLUSTER_TAU": 1e9})],
    "no mixture weights": [(refinement, {"WEIGHT_TAU": 1e9})],
}


def run(*words):
    with contextlib.redirect_stdout(sys.stderr):
        if main([str(word) for word in words]):
            sys.exit(1)


def trained(task, name, command, *options, tree=None):
    """A file trained on the task's training speakers."""
    stem, exp = WORK / f"{task[0]}.{task[1]}", f"exp/{task[1]}"
    os.chdir(SPEECH / task[0])
    if not Path(f"{stem}.post").exists():
        folders = FolderReader(ExpDir(exp), "data/train", exp)
        with (
            table_writer(f"ark:{stem}.post", write_post) as posts,
            table_writer(f"ark:{stem}.feats", write_array) as feats,
            folders.aligned() as load,
        ):
            for speaker, keys in folders.data.spk2utt.items():
                for key in keys:
                    if utterance := load(speaker, key):
                        feats(key, utterance.features)
                        posts(key, utterance.posteriors)
    if not Path(f"{stem}.{name}").exists():
        if Path(exp, "final.mat").exists():
            options += (f"--lda-matrix={exp}/final.mat",)
        tables = (
            f"{exp}/final.mdl",
            f"ark:{stem}.feats",
            f"ark:{stem}.post",
            tree or f"{exp}/regtree",
        )
        run(
            command,
            "--spk2utt=data/train/spk2utt",
            "--num-threads=2",
            *options,
            *tables,
            f"{stem}.{name}",
        )
    return f"{stem}.{name}"


def rates(task, methods, variant=""):
    """Each method's error rates by amount, the unadapted model's first."""
    recipe, exp, data = task
    amounts = ",".join(map(str, TASKS.get(task, [10])))
    digest = hashlib.sha256(repr((methods, variant)).encode()).hexdigest()[:8]
    result = WORK / f"{'.'.join(task)}.{digest}.json"
    os.chdir(SPEECH / recipe)
    if not result.exists():
        options = (
            f"--ali-dir=exp/{exp}_ali_{data}",
            f"--amounts={amounts}",
            f"--write-result={result}",
        )
        run("evaluate", *options, f"exp/{exp}", f"data/{data}", *methods)
    rows = json.loads(result.read_text())["rows"]
    labels = dict.fromkeys(row["method"] for row in rows)
    return [[row["wer"] for row in rows if row["method"] == label] for label in labels]


def kaldis_best(task, kind=""):
    with open(SPEECH / "kaldi_results.tsv") as file:
        rows = [r for r in csv.DictReader(file, delimiter="\t") if kind in r["method"]]
    own = [row for row in rows if (row["task"], row["model"], row["set"]) == task]
    return [min(float(r["wer"]) for r in own if int(r["utterances"]) == n) for n in TASKS[task]]


def show(label, *cells):
    shown = (c if isinstance(c, str) else " / ".join(f"{x:.2f}" for x in c) for c in cells)
    print("|", " | ".join([label, *shown]), "|", flush=True)


def against_kaldi(tasks, space, kind):
    show("task", "unadapted", "Kaldi's best", "auto", "auto with a prior")
    best, ours = [], ([], [])
    for task in tasks:
        learned = trained(task, f"{space}.prior", "train-prior", f"--space={space}")
        base, *found = rates(task, [f"auto space={space}", f"auto space={space} prior={learned}"])
        show(" ".join(task), base, kaldis_best(task, kind), *found)
        best += kaldis_best(task, kind)
        for column, own in zip(ours, found, strict=True):
            column += own
    show(
        "errors / Kaldi's best",
        "",
        "",
        *(f"{geometric_mean(c) / geometric_mean(best):.3f}" for c in ours),
    )


def sat():
    task = ("ocean", "tri3", "children")
    show("fMLLR alone, and auto on top", *rates(task, ["auto"]))


def parts():
    whole = None
    for name, patches in [*PARTS.items(), ("transforms only", [])]:
        with contextlib.ExitStack() as stack:
            for target, values in patches:
                stack.enter_context(mock.patch.multiple(target, **values))
            method = "auto transforms-only" if name == "transforms only" else "auto"
            found = [rates(task, [method], name)[1] for task in QUICK]
        mean = math.exp(sum(math.log(rate) for own in found for rate in own) / 7)
        whole = whole or mean
        show(name, *found, f"{mean / whole:.2f}")


def papers():
    columns = []
    for task in QUICK:
        whole = "tying=fixed level=0"
        methods = [
            *("full", "structured", "structured structure=band-7", "structured structure=blocks-3"),
            *("structured structure=full", "mdl", "mdl-average", f"{CONF}/mdl-average.yaml"),
            *(f"full {whole} mllr-min-count=520", f"{CONF}/pc-published.yaml"),
            *(f"{CONF}/wpc-published.yaml", "pc", "wpc", "fuzzy", "structured tying=cv"),
            *(f"structured mllr-min-count={count}" for count in (75, 300, 600)),
            *(f"mdl-average iterations={count}" for count in (3, 10, "auto")),
            *(f"full {whole}", f"full {whole} criterion=least-squares"),
        ]
        columns.append(rates(task, methods))
    for label, *cells in zip(["unadapted", *methods], *columns, strict=True):
        show(label.replace(f"{CONF.parent}/", ""), *cells)
    show("ocean tri1 children: unadapted, mdl-average", *rates(list(TASKS)[2], ["mdl-average"]))


def trees():
    """From 400 base classes: a large one fits the transform it helped to make, and never moves."""
    columns = []
    for task in QUICK:
        start, level = WORK / f"{task[0]}.acoustic", "--level=2"
        run("make-regtree", "--max-leaves=400", SPEECH / task[0] / "exp/tri1/final.mdl", start)
        options = ("train-regtree", level, "--structure=band-7")
        hard = trained(task, "hard", *options, tree=start)
        weights = trained(task, "weights", *options, "--fuzzy", tree=start)
        fixed = "structured structure=band-7 tying=fixed level=2 regtree="
        fuzzy = f"fuzzy regtree={start} fuzzy-weights={weights}"
        columns.append(rates(task, [f"{fixed}{start}", f"{fixed}{hard}", fuzzy])[1:])
    for label, *cells in zip(["acoustic", "hard", "fuzzy"], *columns, strict=True):
        show(label, *cells)


WORK.mkdir(parents=True, exist_ok=True)
{
    "cells": lambda: against_kaldi(TASKS, "model", ""),
    "feature": lambda: against_kaldi(list(TASKS)[:3], "feature", "fmllr"),
    "sat": sat,
    "parts": parts,
    "papers": papers,
    "trees": trees,
}[sys.argv[3]]()
