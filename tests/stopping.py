"""Stops each command at random moments, runs it again, and compares with a run never stopped.

The tests do a few stops. For many, with Kaldi's programs on the PATH:
python tests/stopping.py <stops> [<name>...]
"""

import contextlib
import gzip
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from support import SAMPLE, thin

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGKILL)
INPUTS = "--num-threads=2 exp/tri1 recordings"
# Each with the folders that it writes.
COMMANDS = {
    "align": (f"kaldi-mllr align {INPUTS} lexicon.txt out", "out"),
    "decode": (
        f"kaldi-mllr decode --passes=1 --enrolled=voices --keep-learning {INPUTS} "
        "exp/tri1/graph out",
        "out voices",
    ),
    "enrol": (f"kaldi-mllr enrol --keep-learning {INPUTS} lexicon.txt out", "out"),
    "make-graph": ("kaldi-mllr make-graph exp/tri1 lexicon.txt recordings/f2/f2-11.txt out", "out"),
    "adapt-corpus": (f"kaldi-mllr adapt-corpus {INPUTS} lexicon.txt out", "out"),
    "decode_mllr.sh": (
        "local/decode_mllr.sh --nj 2 --passes 1 exp/tri1/graph data/test exp/tri1/out",
        "exp/tri1/out exp/tri1/out.si",
    ),
}


def running_in(folder):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (process / "cwd").readlink() == folder and int(process.name) != os.getpid():
                found.append(process.name)
    return found


def wait_for(condition, seconds=30):
    for _ in range(50 * seconds):
        if condition():
            return True
        time.sleep(0.02)
    return False


def contents(folders):
    """Hidden files too, but not the logs, nor a file that kill -9 cut."""
    files = (path for folder in folders.split() for path in Path(folder).rglob("*"))
    return {
        path: gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        for path in files
        if path.is_file() and "log" not in path.parts and path.parent.suffix != ".tmp"
    }


def start(command, env):
    return subprocess.Popen(
        command.split(),
        env=env,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def whole_run(command, env):
    said = (run := start(command, env)).communicate()[1]
    assert run.returncode == 0, said


def stop(command, number, seconds, env):
    """Says how the run ended, once that is known to be as it should."""
    run = start(command, env)
    time.sleep(seconds)
    run.send_signal(number)
    said = run.communicate(timeout=30)[1]
    assert wait_for(lambda: not running_in(Path.cwd()), 3), "a process is left"
    assert run.returncode in (0, 128 + number, -number), said
    if run.returncode == 128 + number:
        assert said.count("interrupted by") == 1 == said.count("ERROR"), said
        assert "Traceback" not in said and "damaged" not in said, said
    return {0: "had ended", -number: "died at once"}.get(run.returncode, "said so")


def trial(name, rounds, env):
    """In the current folder. Each round has signals to send in turn, before a whole run."""
    (command, folders), rng, counts = COMMANDS[name], random.Random(name), Counter()
    began = time.monotonic()
    whole_run(command, env)
    length, expected = time.monotonic() - began, contents(folders)
    for numbers in rounds:
        for folder in folders.split():
            shutil.rmtree(folder)
        for number in numbers:
            counts[number.name, stop(command, number, rng.uniform(0.05, 0.95) * length, env)] += 1
        # Once the enrolment has this speech, a second decoding rightly starts from there.
        has_learnt = any(Path("voices").glob("speakers/[!.]*"))
        whole_run(command, env)
        found = contents(folders)
        differing = [path for path in found | expected if found.get(path) != expected.get(path)]
        assert not [path for path in differing if not (has_learnt and "out" in path.parts)]
        counts["run again", "same enrolment" if differing else "same bytes"] += 1
    return counts


if __name__ == "__main__":
    root = Path(os.environ.get("KALDI_ROOT") or Path.home() / "kaldi")
    for name in sys.argv[2:] or COMMANDS:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(shutil.copytree(SAMPLE, folder, dirs_exist_ok=True))
            thin("f2 f4", 6)
            for part in ("steps", "utils"):
                Path(part).symlink_to(root / "egs/wsj/s5" / part)
            Path("path.sh").write_text("export PATH=$PWD/utils:$PATH\n")
            whole_run("kaldi-mllr install .", os.environ)
            rounds = [[SIGNALS[n % 3]] for n in range(int(sys.argv[1]))]
            counts = trial(name, rounds, os.environ)
            print(name, *(f"{' '.join(k)}: {n};" for k, n in sorted(counts.items())), flush=True)
