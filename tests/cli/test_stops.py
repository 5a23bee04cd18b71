"""A run is stopped, killed or started twice."""

import multiprocessing
import os
import signal
import time
from pathlib import Path

import pytest
from stopping import COMMANDS, SIGNALS, running_in, start, trial, wait_for
from support import thin

from kaldi_mllr.base.pool import ordered_map

pytestmark = pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs /proc")


@pytest.mark.parametrize("name", COMMANDS)
def test_after_stops_at_random_moments_it_runs_as_if_never_stopped(name, work, env, request):
    thin("f2 f4", 3)
    for path in Path("recordings").rglob("*-1[23].*"):
        path.unlink()
    if name.endswith(".sh"):
        request.getfixturevalue("recipe")
    assert trial(name, [SIGNALS], env).total() == 4


def test_busy_workers_end_with_their_parent(work):
    def stall(number):
        Path(f"busy{number}").touch()
        time.sleep(100)

    parent = multiprocessing.get_context("fork").Process(
        target=lambda: list(ordered_map(stall, [0, 1], 2))
    )
    parent.start()
    assert wait_for(lambda: len(list(work.glob("busy*"))) == 2)
    parent.kill()
    assert wait_for(lambda: not running_in(work), 3)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_script_keeps_others_out_and_takes_its_jobs_with_it(number, recipe, env, cli, work):
    Path("stall.sh").write_text("#!/bin/sh\ntouch reached; sleep 100\n")
    Path("stall.sh").chmod(0o755)
    command = "local/align_mllr.sh --nj 1 --cmd ./stall.sh data/test data/lang exp/tri1 out"
    first = start(command, env)
    assert wait_for(Path("reached").exists)
    owner = f"process {first.pid} on {os.uname().nodename}"
    assert owner in recipe(command, check=False).stderr
    align = ("align", "exp/tri1", "recordings/f2", "lexicon.txt", "out")
    cli(*align, fails=owner)
    first.send_signal(number)
    first.communicate(timeout=10)
    assert wait_for(lambda: not running_in(work), 3)
    cli(*align)
