"""The papers' claims, and what each part of the default adds, on the an4 and fsdd recipes.

python benchmarks/claims.py <egs-dir> papers|parts

Both recipes have been run. Each comparison is of word errors over the amounts of speech named.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import contextlib
import functools
import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from kaldi_mllr.cli.main import main
from kaldi_mllr.evaluation.scoring import markdown_table
from kaldi_mllr.evaluation.significance import matched_pairs
from kaldi_mllr.methods.bayes import model_space, offset_prior, prior, refinement, rounds

EGS = Path(sys.argv[1]).resolve()
AMOUNTS = {"an4": (1, 2, 5), "fsdd": (2, 10, 50, 200)}
SECONDS = {"little": slice(1, 2), "much": slice(-1, None), "all": slice(None)}
WORK = "exp/claims"
SCALE = "--acoustic-scale=0.0625"
WHOLE = "full tying=fixed level=0"
LEVEL_2 = "structured structure=band-7 tying=fixed level=2 regtree="
BLOCKS = "structured structure=blocks-3 cv-folds=1 passes=8"
# The claim, the speech, the method that should win, and the one that it should beat.
CLAIMS = {
    "Cui and Alwan": [
        (
            "a band beats a full matrix on little speech",
            "little",
            "structured",
            "structured structure=full",
        ),
        (
            "a full matrix beats a band on much speech",
            "much",
            "structured structure=full",
            "structured",
        ),
        ("choosing by MDL beats a band", "all", "mdl", "structured"),
        ("averaging beats choosing", "all", "mdl-average", "mdl"),
    ],
    "Doh and Stern": [
        (
            "weighting beats cutting off",
            "all",
            "conf/mllr/wpc-published.yaml",
            "conf/mllr/pc-published.yaml",
        ),
        (
            "weighting beats plain MLLR",
            "all",
            "conf/mllr/wpc-published.yaml",
            f"{WHOLE} mllr-min-count=520",
        ),
        ("our form of it beats plain MLLR", "all", "wpc", "full mllr-min-count=520"),
    ],
    "Gales": [
        (
            "a trained tree beats an acoustic one",
            "all",
            f"{LEVEL_2}{WORK}/hard",
            f"{LEVEL_2}{WORK}/tree",
        ),
        (
            "fuzzy weights beat an acoustic tree",
            "all",
            f"fuzzy regtree={WORK}/tree fuzzy-weights={WORK}/fuzzy",
            f"{LEVEL_2}{WORK}/tree",
        ),
        ("cross-validation beats a threshold", "all", "structured tying=cv", "structured"),
        ("descending beats a threshold", None, f"{BLOCKS} descend=true", BLOCKS),
    ],
    "Navarro and others": [
        ("three iterations beat one", "all", f"{WHOLE} iterations=3", WHOLE),
        (
            "maximum likelihood beats least squares",
            "all",
            WHOLE,
            f"{WHOLE} criterion=least-squares",
        ),
    ],
}
OFFSETS = [f"{part}_VARIANCE" for part in ("GAUSSIAN", "PDF", "PHONE", "NEIGHBOUR", "SILENCE")]
VARIANCE_TAUS = [f"{level}_VARIANCE_TAU" for level in ("GLOBAL", "STATE", "PDF")]
PARTS = {
    "the band": [(prior, {"START_VARIANCES": prior.START_VARIANCES | {"band": 0}})],
    "the frequency warps": [(prior, {"START_VARIANCES": prior.START_VARIANCES | {"warp": 0}})],
    "offsets": [(offset_prior, dict.fromkeys(OFFSETS, 1e-7)), (refinement, {"CLUSTER_TAU": 1e9})],
    "estimating the strengths": [
        (prior, {"HYPERPRIOR_COUNT": 1e9, "DIRECTION_HYPERPRIOR_COUNT": 1e9}),
        (model_space, {"HYPERPRIOR_COUNT": 1e9}),
    ],
    "wider variances where unsure": [
        (refinement, {"OFFSET_VARIANCE_SCALE": 0}),
        (prior.TransformPosterior, {"variances": lambda _, points: 0 * points[:, :-1]}),
    ],
    "variance scales": [(refinement, dict.fromkeys(VARIANCE_TAUS, 1e9))],
    "mixture weights": [(refinement, {"WEIGHT_TAU": 1e9})],
    "realigning": [(rounds, {"REALIGN_FRAMES": 0})],
}


def run(command, *words):
    with contextlib.redirect_stdout(sys.stderr):
        if main([command, "--quiet", *words]):
            sys.exit(1)


def prepare(recipe, trees):
    os.chdir(EGS / recipe)
    run(
        "align",
        "--passes=0",
        "exp/tri1",
        f"data/enrol{AMOUNTS[recipe][-1]}",
        "data/lang",
        f"{WORK}/ali",
    )
    if trees:
        # From 400 base classes: a large one fits the transform it helped to make, and never moves.
        run("make-regtree", "--max-leaves=400", "exp/tri1/final.mdl", f"{WORK}/tree")
        feats = (
            "ark:. ./path.sh; apply-cmvn --utt2spk=ark:data/train/utt2spk scp:data/train/cmvn.scp "
            "scp:data/train/feats.scp ark:- | add-deltas ark:- ark:- |"
        )
        options = (
            "--level=2",
            "--structure=band-7",
            "--post-type=ali",
            "--spk2utt=data/train/spk2utt",
        )
        inputs = ("exp/tri1/final.mdl", feats, "ark:gunzip -c exp/tri1/ali.*.gz |", f"{WORK}/tree")
        run("train-regtree", *options, *inputs, f"{WORK}/hard")
        run("train-regtree", *options, "--fuzzy", *inputs, f"{WORK}/fuzzy")


def evaluate(recipe, methods, supervised=True):
    """Each method's errors as (amounts, utterances), and the number of words."""
    os.chdir(EGS / recipe)
    amounts = [f"--ali-dir={WORK}/ali", "--amounts=" + ",".join(map(str, AMOUNTS[recipe]))]
    run(
        "evaluate",
        *(SCALE, "--beam=13", "--max-active=2000"),
        f"--write-result={WORK}/result",
        *amounts * supervised,
        "exp/tri1",
        "data/test",
        *methods,
    )
    rows = json.loads(Path(WORK, "result").read_text())["rows"]
    errors = {method: [] for method in methods}
    for row in rows[1:]:
        errors[row["method"]].append([n for own in row["speakers"].values() for n in own["errors"]])
    return {method: np.array(counts) for method, counts in errors.items()}, rows[0]["words"]


@functools.cache
def all_methods(recipe, supervised):
    prepare(recipe, trees=supervised)
    claims = (claim for own in CLAIMS.values() for claim in own if bool(claim[1]) == supervised)
    return evaluate(
        recipe, sorted({method for claim in claims for method in claim[2:]}), supervised
    )


def papers():
    for paper, claims in CLAIMS.items():
        rows = []
        for (claim, speech, *methods), recipe in ((c, r) for c in claims for r in AMOUNTS):
            errors, words = all_methods(recipe, bool(speech))
            first, second = (errors[m][SECONDS[speech or "all"]].mean(axis=0) for m in methods)
            p = matched_pairs(first, second)
            verdict = (
                "undecided"
                if p > 0.05
                else "holds"
                if first.sum() < second.sum()
                else "the reverse"
            )
            rates = (f"{100 * side.sum() / words:.2f}" for side in (first, second))
            rows.append([claim, recipe, *rates, f"{p:.3f}", verdict])
        head = ["claim", "corpus", "first WER", "second WER", "p", "verdict"]
        print(f"## {paper}\n\n{markdown_table(head, rows)}\n")


def parts():
    columns = []
    for recipe in AMOUNTS:
        prepare(recipe, trees=False)
        whole, transforms = evaluate(recipe, ["auto", "auto transforms-only"])[0].values()
        found = []
        for patches in PARTS.values():
            with contextlib.ExitStack() as stack:
                for target, values in patches:
                    stack.enter_context(mock.patch.multiple(target, **values))
                found.append(evaluate(recipe, ["auto"])[0]["auto"])
        columns.append([f"{errors.sum() / whole.sum():.2f}" for errors in (*found, transforms)])
    rows = zip([*PARTS, "all that xforms.JOB cannot hold"], *columns, strict=True)
    head = ["without", *(f"errors on {recipe} ÷ the whole method's" for recipe in AMOUNTS)]
    print(f"## Parts of the default\n\n{markdown_table(head, rows)}\n")


{"papers": papers, "parts": parts}[sys.argv[2]]()
