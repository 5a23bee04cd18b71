"""CPU time and the largest process as the model grows, beside Kaldi's scripts, on one thread.

python benchmarks/model_size.py <recipe-dir> <model> <data> [--gaussians=N,...] [--only=TASK,...]

The recipe has exp/<model> with its graph and final.occs, data/lang, and data/<data> with wav.scp
and text. Each larger model is that one with its Gaussians split, which costs what a trained one
would and is no better. 0 stands for the model as it is. Everything is written to exp/model_size.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

import kaldi_mllr as km
from kaldi_mllr.evaluate.scoring import markdown_table

WORK = Path("exp/model_size")
DATA = f"{WORK}/data"
DECODE = f"--nj 1 --skip-scoring true {{graph}} {DATA} {{model}}/out"
ALIGN = f"--nj 1 {DATA} data/lang {{model}} {{model}}/out"
FEATURES = f"steps/make_mfcc.sh --nj 1 {DATA} && steps/compute_cmvn_stats.sh {DATA}"
FROM_AUDIO = f"--num-threads=1 {{model}} {WORK}/audio"
TASKS = {
    "decode_fmllr.sh": f"steps/decode_fmllr.sh {DECODE}",
    "decode": f"kaldi-mllr decode --baseline=false {FROM_AUDIO} {{graph}} {WORK}/out",
    "align_fmllr.sh": f"{FEATURES} && steps/align_fmllr.sh {ALIGN}",
    "align": f"kaldi-mllr align {FROM_AUDIO} data/lang {WORK}/out",
    "enrol": f"kaldi-mllr enrol {FROM_AUDIO} data/lang {WORK}/out",
    "adapt-corpus": f"kaldi-mllr adapt-corpus {FROM_AUDIO} data/lang {WORK}/out",
}


def run(command):
    """Its CPU seconds, and the megabytes of its largest process."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "OPENBLAS_NUM_THREADS": "1"}
    timed = ["/usr/bin/time", "-f", "%U %S %M", "bash", "-c"]
    done = subprocess.run([*timed, f". ./path.sh && {command}"], env=env, capture_output=True)
    if done.returncode:
        sys.exit(f"{command}\n{(done.stdout + done.stderr).decode()[-2000:]}")
    user, system, kilobytes = map(float, done.stderr.split()[-3:])
    return user + system, kilobytes / 1024


def grown(source, gaussians):
    (folder := WORK / str(gaussians)).mkdir()
    for name in ("tree", "final.mat", "phones.txt", "final.occs", "final.mdl", "final.alimdl"):
        if (source / name).exists():
            shutil.copy(source / name, folder)
    for path in source.glob("*_opts"):
        shutil.copy(path, folder)
    for path in folder.glob("final.*mdl") if gaussians else ():
        split = f"--mix-up={gaussians} --min-count=0 --perturb-factor=0.2"
        run(f"gmm-mixup {split} {source / path.name} {source}/final.occs {path}")
    # A model's tree is made once and kept, so it is not timed.
    run(f"kaldi-mllr make-regtree {folder}/final.mdl {folder}/regtree")
    return folder


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    for name in ("recipe", "model", "data"):
        parser.add_argument(name)
    parser.add_argument("--gaussians", default="0,50000,150000")
    parser.add_argument("--only", default=",".join(TASKS))
    options = parser.parse_args()
    os.chdir(options.recipe)
    source = Path("exp", options.model)
    shutil.rmtree(WORK, ignore_errors=True)
    for folder in (Path(DATA), WORK / "audio"):
        folder.mkdir(parents=True)
        for name in ("wav.scp", "segments", "text", "utt2spk", "spk2utt"):
            if (path := Path("data", options.data, name)).exists():
                shutil.copy(path, folder)
    run(f"kaldi-mllr install . && {FEATURES}")
    head, rows = ["task"], {task: [task] for task in options.only.split(",")}
    for gaussians in map(int, options.gaussians.split(",")):
        model = grown(source, gaussians)
        count = km.read_model(model / "final.mdl").gmms.num_gaussians
        head += [f"seconds, {round(count, -3):,} Gaussians", "MB"]
        for task, row in rows.items():
            seconds, megabytes = run(TASKS[task].format(model=model, graph=source / "graph"))
            row += [f"{seconds:.1f}", f"{megabytes:.0f}"]
            for out in [*model.glob("out*"), *WORK.glob("out")]:
                shutil.rmtree(out)
    print(f"## Model size\n\n{markdown_table(head, list(rows.values()))}\n")


if __name__ == "__main__":
    main()
