"""One run owns a folder, and its result appears whole."""

import errno
import fcntl
import itertools
import os
import shutil
import signal
import socket
from pathlib import Path

import pytest

from kaldi_mllr.base.out_dir import OutDir
from kaldi_mllr.errors import KaldiMllrError
from kaldi_mllr.kaldi.files import open_output, write_bytes

OUT = Path("out")
OLD = {"a": "old", "gone": "old", "deep/b": "old", "users": "kept"}
NEW = {"a": "new", "deep/b": "new", "deep/c": "new"}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def held():
    return {
        str(p.relative_to(OUT)): p.read_text()
        for p in OUT.rglob("*")
        if p.is_file() and p.name != ".written"
    }


def publish():
    with OutDir(OUT) as out, out.staging() as folder:
        fill(folder, NEW)
        out.publish(folder)


def earlier_run():
    with OutDir(OUT) as out, out.staging() as folder:
        fill(folder, {name: text for name, text in OLD.items() if name != "users"})
        out.publish(folder)
    fill(OUT, {"users": "kept"})


def stopped_at(step, number, work):
    """In a child, which gets the signal just before its step-th change to a folder."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] != 0
    steps = itertools.count()

    def counted(change):
        def call(*arguments, **keywords):
            if next(steps) == step:
                signal.raise_signal(number)
            return change(*arguments, **keywords)

        return call

    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name in ("rename", "replace", "unlink", "mkdir", "rmdir", "fsync"):
        setattr(os, name, counted(getattr(os, name)))
    try:
        work()
        os._exit(0)
    finally:
        os._exit(1)


def test_after_a_kill_at_any_step_the_same_run_gives_the_new_result():
    for step in itertools.count():
        shutil.rmtree(OUT, ignore_errors=True)
        earlier_run()
        if not stopped_at(step, signal.SIGKILL, publish):
            break
        publish()
        assert {k: v for k, v in held().items() if k[:5] != "kept/"} == NEW | {"users": "kept"}
    assert step > 10


def test_a_stop_at_any_step_leaves_the_old_result_or_the_new():
    outcomes = []
    for step in itertools.count():
        shutil.rmtree(OUT, ignore_errors=True)
        earlier_run()
        if not stopped_at(step, signal.SIGINT, publish):
            break
        outcomes.append([OLD, NEW | {"users": "kept"}].index(held()))
    assert outcomes == sorted(outcomes) and outcomes.count(0) > 3 < outcomes.count(1)


def test_a_second_run_is_told_whose_folder_it_is():
    owner = f"process {os.getpid()} on {socket.gethostname()}"
    with OutDir(OUT), OutDir(OUT, part="prior"), pytest.raises(KaldiMllrError, match=owner):
        publish()
    assert not OUT.exists()


def test_without_locks_it_says_so_and_goes_on(monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    publish()
    write_bytes("out/users", b"kept")
    assert held() == NEW | {"users": "kept"} and "without locks" in caplog.text


def test_a_file_is_on_the_disk_before_it_has_its_name_and_leaves_nothing_behind(monkeypatch):
    steps = []
    for name in ("fsync", "replace"):
        change = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *a, f=change: steps.append(f.__name__) or f(*a))
    with open_output("store") as write:
        write(b"first")
        write_bytes("store", b"second")
    assert steps == ["fsync", "replace"] * 2
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"store": b"first"}
