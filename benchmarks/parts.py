"""What each part of the default method adds, on the an4 and fsdd recipes.

python benchmarks/parts.py <egs-dir>

Both recipes have been run. Word errors are summed over the amounts of speech.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import contextlib
import json
import sys
from pathlib import Path
from unittest import mock

from kaldi_mllr.cli.main import main
from kaldi_mllr.estimators.auto import model_space, offset_prior, prior, refinement, rounds
from kaldi_mllr.evaluate.scoring import markdown_table

EGS = Path(sys.argv[1]).resolve()
AMOUNTS = {"an4": (1, 2, 5), "fsdd": (2, 10, 50, 200)}
WORK = "exp/parts"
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


def errors(recipe, method):
    run(
        "evaluate",
        *("--acoustic-scale=0.0625", "--beam=13", "--max-active=2000"),
        f"--write-result={WORK}/result",
        f"--ali-dir={WORK}/ali",
        "--amounts=" + ",".join(map(str, AMOUNTS[recipe])),
        *("exp/tri1", "data/test", method),
    )
    _, *rows = json.loads(Path(WORK, "result").read_text())["rows"]
    return sum(row["errors"] for row in rows)


def column(recipe):
    os.chdir(EGS / recipe)
    enrolment = f"data/enrol{AMOUNTS[recipe][-1]}"
    run("align", "--passes=0", "exp/tri1", enrolment, "data/lang", f"{WORK}/ali")
    whole, counts = errors(recipe, "auto"), []
    for patches in PARTS.values():
        with contextlib.ExitStack() as stack:
            for target, values in patches:
                stack.enter_context(mock.patch.multiple(target, **values))
            counts.append(errors(recipe, "auto"))
    counts.append(errors(recipe, "auto transforms-only"))
    return [f"{count / whole:.2f}" for count in counts]


rows = zip([*PARTS, "all that xforms.JOB cannot hold"], *map(column, AMOUNTS), strict=True)
head = ["without", *(f"errors on {recipe} ÷ the whole method's" for recipe in AMOUNTS)]
print(f"## Parts of the default\n\n{markdown_table(head, rows)}\n")
