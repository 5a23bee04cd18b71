"""Signals, limits and races, with real processes."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from stopping import running_in, wait_for
from support import table

import kaldi_mllr as km

PROGRAM = [sys.executable, "-m", "kaldi_mllr"]
EST = [*PROGRAM, "est", "--method=mdl-average", "--spk2utt=ark:test.spk2utt", "final.mdl"]
REST = ["ark:test.post", "regtree", "ark:out.ark"]


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="finds processes through /proc")
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_half_file_and_no_child(number, threads, work):
    Path("out.ark").write_text("earlier")
    feats = "ark:head -c -1000 test.ark; touch stalled; sleep 100 |"
    job = subprocess.Popen(
        [*EST, feats, *REST, f"--num-threads={threads}"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert wait_for(Path("stalled").exists)
    job.send_signal(number)
    assert job.wait(30) == (-number if number == signal.SIGKILL else 128 + number)
    assert wait_for(lambda: not running_in(work))
    said = job.communicate()[1]
    assert "Traceback" not in said and ("interrupted" in said) == (number != signal.SIGKILL)
    assert Path("out.ark").read_text() == "earlier"
    assert number == signal.SIGKILL or not list(work.glob(".*.tmp"))
    subprocess.run([*EST, "ark:test.ark", *REST], check=True, capture_output=True)
    assert len(table("out.ark")) == 4


def test_a_file_that_cannot_grow_is_not_left_behind(work):
    done = subprocess.run(
        [*EST, "ark:test.ark", *REST],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000)),
    )
    assert done.returncode == 1 and "cannot write out.ark" in done.stderr
    assert not list(work.glob("*out.ark*"))


def test_standard_input_and_output_and_a_closed_pipe(work):
    command = [*EST, "ark:-", *REST[:2], "ark:-"]
    done = subprocess.run(
        command, input=Path("test.ark").read_bytes(), capture_output=True, check=True
    )
    Path("out.ark").write_bytes(done.stdout)
    assert len(table("out.ark")) == 4
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        command, input=Path("test.ark").read_bytes(), stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert done.returncode == 1 and done.stderr.count(b"ERROR") == 1
    assert b"Traceback" not in done.stderr and b"Exception" not in done.stderr


@pytest.mark.parametrize("words", [["--help"], ["help"], ["est", "--help"]])
def test_help_into_a_closed_pipe_is_no_error_when_output_is_buffered(words, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*PROGRAM, *words], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_jobs_that_make_the_same_tree_at_once_all_succeed(work, model):
    jobs = [subprocess.Popen([*PROGRAM, "make-regtree", "final.mdl", "made"]) for _ in range(3)]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert km.read_tree("made").fingerprint == km.make_tree(model).fingerprint
