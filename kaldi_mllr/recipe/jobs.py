"""Splitting a data folder into jobs, and running a script's ``job`` on each through $cmd."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import shlex
import shutil
import signal
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ..base.shell import shell_command
from ..base.spool import Spool
from ..errors import KaldiMllrError, counted
from ..estimators.utterance import Utterance
from ..kaldi.files import plain, scratch_folder, write_bytes
from ..kaldi.folders.data_dir import write_parts
from ..kaldi.folders.features import RawFeatures
from ..kaldi.folders.reader import FolderReader
from ..kaldi.job_tables import existing
from ..kaldi.speaker import Speaker
from ..kaldi.text import read_keyed, write_lines
from . import programs
from .script import QueueOptions, Script, script_class

log = logging.getLogger(__name__)


def check_files(folder: Path, *names: str) -> None:
    for name in names:
        existing(folder, name, "Check the arguments and their order, which --help shows.")


def _work_file(settings: Path, name: str, number: int) -> Path:
    return settings.parent / f"{name}.{settings.stem}.{number}"


@dataclass(eq=False)
class Job:
    """One job's ``data`` folder, and the folder ``out`` that all jobs write into.

    It says in ``failed`` why an utterance has no result.
    """

    settings: Path
    number: int
    out: Path
    failed: dict[str, str] = field(default_factory=dict)

    @property
    def data(self) -> Path:
        return self.settings.parent / str(self.number)

    def file(self, pattern: str) -> Path:
        return self.out / pattern.format(self.number)

    def work_file(self, name: str) -> Path:
        """For the script to read, and not to publish."""
        return _work_file(self.settings, name, self.number)

    @cached_property
    def scratch(self) -> Path:
        return scratch_folder(self)

    def speakers(self, source: FolderReader) -> dict[str, Speaker]:
        """All of them, read once for all passes. Beyond a few minutes they wait in a file."""
        utterances, raws, speakers = Spool[Utterance](), Spool[RawFeatures](), {}
        with source:
            for speaker in source:
                self.failed |= speaker.failed
                speakers[speaker.key] = replace(
                    speaker,
                    utterances=utterances.extend(speaker.utterances),
                    raw_utterances=raws.extend(speaker.raw_utterances),
                )
        return speakers


class _Warnings(logging.Handler):
    """Keeps a job's warnings, for the script to repeat on its console."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.kept: list[tuple[str, object, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.kept.append((record.msg, record.args, getattr(record, "kind", "")))


def run_job(settings: Path, number: int) -> None:
    """The other end of ``Jobs.run``. It leaves a report, so that no one has to read its log."""
    call = json.loads(settings.read_bytes())
    script: Any = script_class(call["script"])(call["script"], call["values"], call["paths"])
    job = Job(settings, number, Path(call["out"]))
    job.out.mkdir(parents=True, exist_ok=True)
    logging.getLogger("kaldi_mllr").addHandler(warnings := _Warnings())
    report = {"warnings": warnings.kept, "failed": job.failed, "error": ""}
    try:
        script.job(job, **call["step"])
    except KaldiMllrError as error:
        report["error"] = str(error)
        raise
    finally:
        text = json.dumps(report, default=str)
        write_bytes(plain(job.work_file("report")), text.encode())


class Jobs:
    """A script's jobs, which log to ``folder/log``.

    What they read lies in ``work``. After a failure that stays, so that the command at the top of a
    log can be run again by hand. ``part`` tells apart the scripts that may share a folder.
    """

    def __init__(self, script: Script, folder: Path, part: str = "") -> None:
        self._script, self._options = script, QueueOptions.pick(script.values)
        self._logs = folder / "log"
        self._work = self._logs / ".".join(filter(None, ("jobs", part)))
        self.parts: list[list[str]] = [[]]

    def __enter__(self) -> Jobs:
        shutil.rmtree(self._work, ignore_errors=True)
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if not error:
            shutil.rmtree(self._work, ignore_errors=True)

    @cached_property
    def work(self) -> Path:
        self._work.mkdir(parents=True)
        return self._work

    def write_count(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        (folder / "num_jobs").write_text(f"{len(self.parts)}\n")

    def files(self, folder: Path, pattern: str) -> list[Path]:
        return [folder / pattern.format(job + 1) for job in range(len(self.parts))]

    def split(self, data: Path, at_most: bool = False) -> None:
        """Into the ``parts`` that ``utils/split_data.sh`` would make, but ``data`` is only read.

        With ``at_most``, there are fewer jobs if there are fewer speakers.
        """
        check_files(data, "cmvn.scp", "utt2spk")
        utt2spk, count = read_keyed(plain(data / "utt2spk")), self._options.nj
        if count > (speakers := len({*utt2spk.values()})) and not at_most:
            raise KaldiMllrError(
                f"--nj {count} is more than the {counted(speakers, 'speaker')} of {data}.\n"
                f"Use --nj {speakers} or fewer."
            )
        folders = [self.work / str(job + 1) for job in range(min(count, speakers))]
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
        write_lines(whole := self.work / "utt2spk", utt2spk, sort=False)
        lists = [folder / "utt2spk" for folder in folders]
        programs.run("utils/split_scp.pl", f"--utt2spk={whole}", whole, *lists)
        self.parts = [list(read_keyed(plain(path))) for path in lists]
        write_parts(data, dict(zip(folders, self.parts, strict=True)))

    def run(self, name: str, out: Path, **step: object) -> dict[str, str]:
        """Gives ``step`` to the script's ``job`` in each part. Returns why utterances failed."""
        script, settings, numbers = self._script, self.work / f"{name}.json", len(self.parts)
        call = {"script": script.name, "values": script.values, "paths": script.paths}
        self.write_count(out)
        settings.write_text(json.dumps(call | {"out": out, "step": step}, indent=1, default=str))
        for earlier in self._logs.glob(f"{name}.[0-9]*.log"):
            earlier.unlink()
        threads = ["--num-threads", str(n)] if (n := self._options.num_threads) > 1 else []
        queue = [*self._options.cmd.split(), *threads, f"JOB=1:{numbers}"]
        command = ["kaldi-mllr", "job", "--verbose=1", str(settings), "JOB"]
        status = run_shell(*queue, f"{self._logs}/{name}.JOB.log", *command)
        failed = self._relay(settings, range(1, numbers + 1))
        if status:
            raise KaldiMllrError(f"a job failed.\nSee {self._logs}/{name}.*.log")
        return failed

    def _relay(self, settings: Path, numbers: Iterable[int]) -> dict[str, str]:
        failed: dict[str, str] = {}
        for number in numbers:
            where = f"See {self._logs / settings.stem}.{number}.log"
            if not (path := _work_file(settings, "report", number)).exists():
                raise KaldiMllrError(f"job {number} was killed, or did not start.\n{where}")
            if (report := json.loads(path.read_bytes()))["error"]:
                raise KaldiMllrError(f"{report['error']} {where}")
            for message, arguments, kind in report["warnings"]:
                log.warning(message, *arguments, extra={"kind": kind})
            failed |= report["failed"]
        return failed


@contextlib.contextmanager
def _suspended_together(group: int) -> Iterator[None]:
    """The jobs have a session of their own, which Ctrl-Z does not reach."""

    def suspend(*_: object) -> None:
        os.killpg(group, signal.SIGSTOP)
        signal.raise_signal(signal.SIGSTOP)
        os.killpg(group, signal.SIGCONT)

    before = signal.signal(signal.SIGTSTP, suspend)
    try:
        yield
    finally:
        signal.signal(signal.SIGTSTP, before)


def run_shell(*words: object) -> int:
    """A command that may start jobs, which end with this process. Returns its status."""
    with shell_command(shlex.join(map(str, words))) as queue, _suspended_together(queue.pid):
        return queue.wait()
