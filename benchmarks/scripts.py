"""CPU time, memory and word errors of our recipe scripts beside Kaldi's, each in one job.

python benchmarks/scripts.py <task>...

A task is <label>:<recipe-dir>:<model>:<data>, with exp/<model>/graph and data/<data> there. With
:align at its end, the alignment scripts are compared. Each side is scored at its best LM weight.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from kaldi_mllr.evaluate.scoring import markdown_table

SCORE = Path(__file__).resolve().parents[1] / "egs/common/score.sh"
HEAD = ["task", "script", "Kaldi's CPU seconds", "ours", "ratio", "our MB", "Kaldi's WER", "ours"]


def run(recipe, command):
    """Its CPU seconds, and the megabytes of its largest process."""
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    timed = ["/usr/bin/time", "-f", "%U %S %M", "bash", "-c", f". ./path.sh && {command}"]
    done = subprocess.run(timed, cwd=recipe, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command}\n{(done.stdout + done.stderr)[-2000:]}")
    user, system, kilobytes = map(float, done.stderr.split()[-3:])
    return user + system, kilobytes / 1024


def measure(recipe, model, data, script):
    """The same, and the error rate of a decoding script."""
    out, rate = f"{model}/timed", ""
    if "align" in script:
        cost = run(recipe, f"{script} --nj 1 {data} data/lang {model} {out}")
    else:
        cost = run(recipe, f"{script} --nj 1 --skip-scoring true {model}/graph {data} {out}")
        run(recipe, f"{SCORE} {data} {model}/graph {out}")
        rate = Path(recipe, out, "best_wer").read_text().split()[1]
    for folder in Path(recipe, model).glob("timed*"):
        shutil.rmtree(folder)
    return *cost, rate


def row(label, recipe, model, data, kind="decode"):
    run(recipe, "kaldi-mllr install .")
    scripts = (f"steps/{kind}_fmllr.sh", f"local/{kind}_mllr.sh")
    (kaldis, _, kaldis_rate), (ours, megabytes, rate) = (
        measure(recipe, f"exp/{model}", f"data/{data}", script) for script in scripts
    )
    costs = [f"{kaldis:.1f}", f"{ours:.1f}", f"{ours / kaldis:.2f}", f"{megabytes:.0f}"]
    return [label, f"{kind}_mllr.sh", *costs, kaldis_rate, rate]


rows = [row(*task.split(":")) for task in sys.argv[1:]]
print(f"## The scripts\n\n{markdown_table(HEAD, rows)}\n")
