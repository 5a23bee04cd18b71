"""The entry point: finds the subcommand, and turns every failure into one message."""

from __future__ import annotations

import ctypes
import difflib
import gc
import importlib
import logging
import os
import re
import sys
from typing import TYPE_CHECKING

from .. import __version__
from ..base.log import console
from ..base.signals import stopped_by_signals
from ..errors import KaldiMllrError, file_error, missing_extra
from ..recipe import SCRIPTS

if TYPE_CHECKING:
    from .command import Command

NAMES = (
    *("demo", "install", "validate", "make-graph", "enrol", "decode", "align", "adapt-corpus"),
    *("adapt", "est", "score", "apply", "make-regtree", "info", "evaluate", "report"),
    *("train-prior", "train-regtree", "acc-stats", "sum-stats", "update"),
)
# What the recipe scripts and our wav.scp files call. No help lists them.
_HIDDEN = ("job", "wav")
_NO_SUCH_COMMAND = (
    'kaldi-mllr --help lists the commands. If a script gave it, run "kaldi-mllr install ." again.'
)
log = logging.getLogger("kaldi_mllr")


def load(name: str) -> Command:
    command: Command = importlib.import_module(f".{name.replace('-', '_')}", __package__).run
    return command


def _overview() -> str:
    lines = [f"  {name:14} {load(name).description.splitlines()[0]}" for name in NAMES]
    return "\n".join(
        [
            "Adapts Kaldi's GMM-HMM models to new speakers.\n",
            "Usage: kaldi-mllr <command> [options] <arguments>\n",
            *lines,
            '\n"kaldi-mllr <command> --help" lists the options. Start with "kaldi-mllr demo".',
        ]
    )


def _flags(words: list[str]) -> list[str]:
    return words[: words.index("--")] if "--" in words else words


def _dispatch(words: list[str]) -> int:
    if words == ["--version"]:
        print(f"kaldi-mllr {__version__}")
    elif not words or words[0] in ("-h", "--help", "help"):
        print(_overview(), file=sys.stdout if words else sys.stderr)
        return 0 if words else 1
    elif words[0] in SCRIPTS:
        from ..recipe.script import run_script

        run_script(words[0], words[1:])
    elif words[0] not in NAMES + _HIDDEN:
        close = difflib.get_close_matches(words[0], NAMES, 1)
        cure = f'Did you mean "{close[0]}"?' if close else _NO_SUCH_COMMAND
        raise KaldiMllrError(f'unknown command "{words[0]}".\n{cure}')
    elif {"-h", "--help"} & set(_flags(words)):
        print(*load(words[0]).help(words[0]), sep="\n")
    else:
        load(words[0])(words[0], words[1:])
    return 0


def _guarded(words: list[str]) -> int:
    status = 1
    try:
        outcome = _dispatch(words)
        sys.stdout.flush()
        return outcome
    except KaldiMllrError as error:
        log.error("%s", error)
    except BrokenPipeError:
        # A reader such as head has seen what it wanted of a listing.
        if status := int(not ({"-h", "--help"} & set(words) or words[0] in ("help", "info"))):
            log.error("standard output was closed before everything was written.")
    except OSError as error:
        log.error("%s", file_error(error))
    except ModuleNotFoundError as error:
        log.error("%s", missing_extra(error))
    except MemoryError:
        log.error("out of memory.\nUse a smaller tree, fewer threads or a larger machine.")
    try:
        sys.stdout.flush()
    except OSError:
        # Or Python would complain a second time as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status


def tune_memory() -> None:
    # glibc returns each large array to the system and faults it in again: a fifth of our time.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 64 << 20)
        mallopt(mmap_threshold, 16 << 20)


def _verbosity(words: list[str]) -> int:
    flags = _flags(words)
    levels = [
        re.fullmatch(r"--(?:verbose(?:=(-?[0-9]{1,9}))?|(quiet)(?:=true)?)", f) for f in flags
    ]
    return next((-1 if m[2] else int(m[1] or 1) for m in reversed(levels) if m), 0)


def main(argv: list[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    who = " ".join(["kaldi-mllr", *(word for word in words[:1] if word in NAMES + _HIDDEN)])
    who = f"local/{words[0]}" if words and words[0] in SCRIPTS else who
    # Python leaves this None if the stream was closed.
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115
    if "numpy" not in sys.modules:
        # Recipes start many jobs on a machine, and threads would change the last bits of results.
        for library in ("OPENBLAS_NUM", "MKL_NUM", "OMP_NUM", "VECLIB_MAXIMUM"):
            os.environ[f"{library}_THREADS"] = "1"
    if argv is not None:
        with console(who, _verbosity(words)):
            return _guarded(words)
    tune_memory()
    encoding = "utf-8" if sys.getfilesystemencoding() == "ascii" else None
    sys.stdout.reconfigure(encoding=encoding, errors="surrogateescape")  # type: ignore[union-attr]
    with stopped_by_signals(who):
        status = main(words)
    # Or Python would take a sixth of a short job to collect what is about to vanish.
    gc.freeze()
    return status
