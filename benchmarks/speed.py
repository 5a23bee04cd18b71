"""Time and peak memory against Kaldi's estimators, as whole processes on one thread.

python benchmarks/speed.py <recipe-dir> <work-dir> [--only=JOB,...] [--repeats=N] [--slow-peer]

The recipe has data/train and exp/tri1, with its alignments and regtree. Kaldi's programs are
taken from KALDI_ROOT. gmm-est-regtree-mllr runs on the reference job only, unless --slow-peer.
"""

import argparse
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import kaldi_mllr as km
from kaldi_mllr.evaluate.scoring import markdown_table
from kaldi_mllr.gmm.model import Gmms
from kaldi_mllr.kaldi.tables import read_table
from kaldi_mllr.kaldi.transforms import TRANSFORMS

KALDI = Path(os.environ.get("KALDI_ROOT", Path.home() / "kaldi"))
PATH = [Path(sys.executable).parent, *KALDI.glob("src/*bin"), os.environ["PATH"]]
ENV = os.environ | {"PATH": ":".join(map(str, PATH)), "OPENBLAS_NUM_THREADS": "1", "LC_ALL": "C"}
OURS = {
    "full": "--method=full",
    "full, 2 threads": "--method=full --num-threads=2",
    "mdl-average": "--method=mdl-average",
    "auto": "",
    "auto, 2 threads": "--num-threads=2",
    "auto, feature": "--space=feature",
}
API = {"mdl-average": {"method": "mdl-average"}, "auto": {}, "auto, feature": {"space": "feature"}}


def shell(command):
    done = subprocess.run(["bash", "-eo", "pipefail", "-c", command], env=ENV, capture_output=True)
    if done.returncode:
        sys.exit(f"{command}\n{done.stderr.decode()[-2000:]}")


def measure(command, repeats):
    """The best time in seconds, and the peak memory in MB."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        shell(f"/usr/bin/time -f %M -o peak {command}")
        times.append(time.perf_counter() - start)
    return min(times), int(Path("peak").read_text()) / 1024


def prepare(recipe, work):
    data, exp = "data/train", "exp/tri1"
    shell(
        f"""cd '{recipe}'; cp {exp}/final.mdl {exp}/regtree {data}/spk2utt '{work}'
        apply-cmvn --utt2spk=ark:{data}/utt2spk scp:{data}/cmvn.scp scp:{data}/feats.scp ark:- |
          add-deltas ark:- 'ark,scp:{work}/feats.ark,{work}/feats.scp'
        gunzip -c {exp}/ali.?.gz | ali-to-post ark:- 'ark,scp:{work}/post.ark,{work}/post.scp'
        cd '{work}'
        gmm-basis-fmllr-accs --spk2utt=ark:spk2utt final.mdl ark:feats.ark ark:post.ark basis.acc
        gmm-basis-fmllr-training final.mdl basis basis.acc"""
    )


def repeated(name, copies, speaker_of):
    """Every utterance ``copies`` times under new keys, through script files."""
    for table in ("feats", "post"):
        lines = Path(f"{table}.scp").read_text().splitlines(keepends=True)
        Path(f"{name}.{table}").write_text(
            "".join(f"{n}-{x}" for n in range(copies) for x in lines)
        )
    speakers = {}
    for line in Path("spk2utt").read_text().splitlines():
        speaker, *keys = line.split()
        for n in range(copies):
            speakers.setdefault(speaker_of(speaker, n), []).extend(f"{n}-{key}" for key in keys)
    Path(name).write_text("".join(" ".join([s, *keys]) + "\n" for s, keys in speakers.items()))
    return {"spk2utt": name, "feats": f"scp:{name}.feats", "post": f"scp:{name}.post"}


def more_gaussians(_recipe):
    """Each Gaussian split into ten."""
    model, rng = km.read_model("final.mdl"), np.random.default_rng(0)
    gmms = model.gmms
    weights, means, variances = (
        np.repeat(a, 10, 0) for a in (gmms.weights, gmms.means, gmms.variances)
    )
    means += rng.normal(0, 0.2, means.shape) * np.sqrt(variances)
    model = replace(model, gmms=Gmms(10 * gmms.bounds, weights / 10, means, variances))
    km.write_model("large.mdl", model)
    km.write_tree("large.regtree", km.make_tree(model, 128))
    return {"model": "large.mdl", "tree": "large.regtree"}


def lattices(recipe):
    """Posteriors from decoding the first ten speakers."""
    shell(
        f"""head -n 10 spk2utt >few; cut -d' ' -f2- few | tr ' ' '\\n' >few.utts
        [ -f few.post ] || subset-feats --include=few.utts ark:feats.ark ark:- |
          gmm-latgen-faster --beam=10 --max-active=2000 --lattice-beam=6 --acoustic-scale=0.083333 \
            --allow-partial=true final.mdl '{recipe}/exp/tri1/graph/HCLG.fst' ark:- ark:- |
          lattice-to-post --acoustic-scale=0.083333 ark:- ark:few.post"""
    )
    return {"spk2utt": "few", "post": "ark,s,cs:few.post"}


def three_seconds(_recipe):
    key = next(
        key for key, matrix in km.read_features("ark:feats.ark") if 290 <= len(matrix) <= 310
    )
    Path("short").write_text(f"speaker {key}\n")
    return {"spk2utt": "short", "feats": "scp:feats.scp", "post": "scp:post.scp"}


JOBS = {
    "reference": lambda _: {},
    "3-seconds": three_seconds,
    "lattices": lattices,
    "10x-frames": lambda _: repeated("frames", 10, lambda speaker, n: speaker),
    "10x-speakers": lambda _: repeated("speakers", 10, lambda speaker, n: f"{n}-{speaker}"),
    "10x-gaussians": more_gaussians,
    "10-hours": lambda _: repeated("hours", 4, lambda speaker, n: "speaker"),
}


def compare_results():
    model, tree = km.read_model("final.mdl"), km.read_tree("regtree")
    classes, gmms, shifts, reset = tree.classes_of(model.gmms), model.gmms, [], 0
    tables = (read_table(f"ark:{n}.out", TRANSFORMS) for n in ("full", "gmm-est-regtree-mllr"))
    for (_, ours), (_, kaldis) in zip(*tables, strict=True):
        moved = ours.apply(gmms.means, classes) - kaldis.apply(gmms.means, classes)
        # Where a node is singular Kaldi writes the unit transform, and we use the parent's.
        solved = (kaldis.per_class() != np.eye(gmms.dim, gmms.dim + 1)).any(axis=(1, 2))[classes]
        shifts.append(np.abs(moved / np.sqrt(gmms.variances))[solved].max(initial=0))
        reset += not solved.all()
    print(f"full against Kaldi: largest shift of a mean {max(shifts):.2g} standard deviations,")
    print(f"  leaving out nodes of {reset} speakers that Kaldi found singular")
    for name in ("full", "auto"):
        same = Path(f"{name}.out").read_bytes() == Path(f"{name}, 2 threads.out").read_bytes()
        print(f"{name}: two threads write {'the same bytes' if same else 'OTHER BYTES'}")
    print()


def time_api():
    key = Path("short").read_text().split()[1]
    tables = (km.read_features("scp:feats.scp"), km.read_posteriors("scp:post.scp"))
    speech = [tuple(next(value for name, value in table if name == key) for table in tables)]
    rows = []
    for label, options in API.items():
        adapter, times = km.Adapter("final.mdl", "regtree", **options), []
        for _ in range(11):
            start = time.perf_counter()
            adapter.adapt(speech)
            times.append(time.perf_counter() - start)
        rows.append([label, f"{1000 * np.median(times):.0f}"])
    print(
        f"## Speed, 3 seconds in Python\n\n{markdown_table(['estimator', 'milliseconds'], rows)}\n"
    )


def run_job(name, recipe, options):
    job = {"model": "final.mdl", "tree": "regtree", "spk2utt": "spk2utt"}
    job |= {"feats": "ark,s,cs:feats.ark", "post": "ark,s,cs:post.ark"} | JOBS[name](recipe)
    head, tables = f"--spk2utt=ark:{job['spk2utt']} {job['model']}", f"{job['feats']} {job['post']}"
    small = name in ("reference", "3-seconds", "lattices")
    commands = {"gmm-est-fmllr": f"gmm-est-fmllr {head} {tables}"}
    if small or options.slow_peer:
        commands["gmm-est-basis-fmllr"] = f"gmm-est-basis-fmllr {head} basis {tables}"
        commands["gmm-est-regtree-mllr"] = f"gmm-est-regtree-mllr {head} {tables} {job['tree']}"
    for label, flags in OURS.items():
        if name == "reference" or ("threads" not in label and (small or "mdl" not in label)):
            commands[label] = f"kaldi-mllr est {flags} {head} {tables} {job['tree']}"
    found = {}
    for label, command in commands.items():
        repeats = options.repeats if small and label != "gmm-est-regtree-mllr" else 1
        output = f"'ark:{label}.out'" if name == "reference" else "ark:/dev/null"
        found[label] = measure(f"{command} {output}", repeats)
    rows = [
        [label, f"{seconds:.2f}", f"{seconds / found['gmm-est-fmllr'][0]:.2f}", f"{peak:.0f}"]
        for label, (seconds, peak) in found.items()
    ]
    head = ["estimator", "seconds", "time ÷ gmm-est-fmllr's", "peak MB"]
    print(f"## Speed, {name}\n\n{markdown_table(head, rows)}\n", flush=True)
    if name == "reference":
        compare_results()
    elif name == "3-seconds":
        time_api()


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--only", default=",".join(JOBS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--slow-peer", action="store_true")
    options = parser.parse_args()
    recipe, work = options.recipe.resolve(), options.work.resolve()
    work.mkdir(parents=True, exist_ok=True)
    os.chdir(work)
    if not Path("basis").exists():
        prepare(recipe, work)
    for name in options.only.split(","):
        run_job(name, recipe, options)


if __name__ == "__main__":
    main()
