"""A recipe script, and its options as Kaldi's ``utils/parse_options.sh`` takes them."""

import pkgutil
import re
import shutil
import subprocess
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import Field, dataclass
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

from ..base.options import OptionGroup, default_of, help_of, kind_of, option, specs_of
from ..errors import KaldiMllrError, counted
from ..kaldi.config import Setting, split_flag, values_of
from ..kaldi.stream import decode
from ..kaldi.text import read_text
from . import SCRIPTS

Specs = Mapping[str, Field[Any]]
# Kaldi's own scripts, and $cmd, split paths at spaces and hand them to a shell.
_UNSAFE_PATH = re.compile(r"""[][\s"'`$;&|<>()*?\\]|JOB""")
_PRINT_VARIABLES = (
    """for name; do [ -z "${!name+set}" ] || printf '%s=%s\\0' $name "${!name}"; done"""
)


@dataclass(frozen=True, kw_only=True)
class QueueOptions(OptionGroup):
    """How the jobs are run."""

    nj: int = option(4, "The number of jobs.", minimum=1)
    cmd: str = option("run.pl", "How to run them, such as run.pl or slurm.pl with its options.")
    num_threads: int = option(1, "Cores for each job.", minimum=1, maximum=1024)


@dataclass(frozen=True, kw_only=True)
class PresetOptions(OptionGroup):
    """Other ways to give the options of a script's further groups."""

    mllr_config: str | None = option(None, "A preset, such as conf/mllr/mdl-average.yaml.")
    mllr_opts: str = option("", 'Options in one string, such as "--method=wpc --iterations=2".')


def stage_option(meanings: str) -> Any:
    return option(0, f"Where to start. {meanings}", minimum=-1000)


class Script:
    """A subclass's docstring is its help, which lists the options of the first of its ``groups``.

    ``values`` are the options that were given, and ``paths`` the arguments.
    """

    arguments: ClassVar[str]
    example: ClassVar[str]
    groups: ClassVar[tuple[type[OptionGroup], ...]]
    programs: ClassVar[tuple[str, ...]] = ()

    def __init__(self, name: str, values: dict[str, Any], paths: list[str]) -> None:
        self.name, self.values, self.paths = name, values, [*map(Path, paths)]

    def run(self) -> None:
        """Checks the inputs, starts the jobs, and puts their result in its place."""
        raise NotImplementedError


def script_class(name: str) -> type[Script]:
    return pkgutil.resolve_name(f"kaldi_mllr.{SCRIPTS[name]}")


def _help(name: str, kind: type[Script]) -> Iterator[str]:
    first, _, rest = (kind.__doc__ or "").partition("\n")
    yield f"Usage: local/{name} [options] {kind.arguments}\n e.g.: local/{name} {kind.example}"
    yield f"\n{first}\n{textwrap.dedent(rest)}\nOptions, with their defaults:"
    entries = [(f, default_of(s), help_of(s)) for f, s in specs_of(kind.groups[:1]).items()]
    for flag, default, text in [*entries, ("config", "", "A file of lines such as nj=8.")]:
        yield f"  --{flag} {default}\n" + textwrap.indent(textwrap.fill(text, 94), " " * 6)


def _split(words: Iterable[str], specs: Specs) -> tuple[list[Setting], list[str]]:
    """``--name=value`` and a bare ``--name`` work too, so that any advice can be typed as it is."""
    settings, arguments, rest = list[Setting](), [], [*words][::-1]
    while rest:
        if not (word := rest.pop()).startswith("--"):
            arguments.append(word)
            continue
        flag, value = split_flag(word)
        is_switch = flag == "quiet" or (flag in specs and kind_of(specs[flag]) == "bool")
        if value is None and rest and (not is_switch or rest[-1] in ("true", "false")):
            value = rest.pop().strip()
        settings.append((flag, value))
    return settings, arguments


def _config_settings(name: str, specs: Specs) -> list[Setting]:
    """As in Kaldi, the file is shell code, and its other variables mean nothing."""
    code = f"""unset "$@"; trap '[ $? != 127 ] || exit' ERR\n{{ :\n{read_text(name)}\n}} >&2"""
    variables = (spec.name for spec in specs.values())
    shell = ["bash", "-c", f"{code}\n{_PRINT_VARIABLES}", name, *variables]
    if (done := subprocess.run(shell, stdout=subprocess.PIPE)).returncode:
        raise KaldiMllrError(
            f"{name} is not a list of shell variables.\n"
            "--config takes lines such as beam=11. Give a YAML preset as --mllr-config."
        )
    return [split_flag(line) for line in decode(done.stdout).split("\0") if line]


def _values(settings: list[Setting], groups: tuple[type[OptionGroup], ...]) -> dict[str, Any]:
    """Flags win over ``--config``, and both over ``--mllr-opts`` and ``--mllr-config``."""
    specs = specs_of(groups[::-1])
    configs = (_config_settings(file or "", specs) for flag, file in settings if flag == "config")
    given = dict(chain(*configs, (setting for setting in settings if setting[0] != "config")))
    if given.get("cmd") == "":
        raise KaldiMllrError("--cmd is empty.\nCheck that cmd.sh sets the variable that you gave.")
    packed, stray = _split((given.get("mllr-opts") or "").split(), specs)
    if stray:
        raise KaldiMllrError(f'--mllr-opts holds "{stray[0]}".\nWrite options as --name=value.')
    preset = [("config", file) for file in [given.get("mllr-config")] if file]
    # A recipe's unset variable leaves an option as it is.
    flags = [
        (flag, text)
        for flag, text in given.items()
        if text != "" or flag not in specs or specs[flag].metadata.get("keep_empty")
    ]
    return values_of([*preset, *packed, *flags], groups[::-1])


def check_programs(*programs: str) -> None:
    if not Path("utils/split_scp.pl").exists():
        raise KaldiMllrError(
            "Kaldi's utils/ is missing.\nRun this in a recipe's folder, or make one with "
            "ln -s $KALDI_ROOT/egs/wsj/s5/{steps,utils} ."
        )
    for program in (program for program in programs if not shutil.which(program)):
        raise KaldiMllrError(
            f"Kaldi's {program} is not on the PATH.\nBuild Kaldi, and set KALDI_ROOT in path.sh."
        )


def run_script(name: str, words: list[str]) -> None:
    kind = script_class(name)
    if words[:1] in (["--help"], ["-h"]):
        print(*_help(name, kind), sep="\n", file=sys.stderr)
        return
    print(f"local/{name}", *words, flush=True)
    settings, paths = _split(words, specs_of(kind.groups[::-1]))
    values, slots = _values(settings, kind.groups), kind.arguments.split()
    if not sum(not slot.startswith("[") for slot in slots) <= len(paths) <= len(slots):
        raise KaldiMllrError(
            f"it takes {kind.arguments}, and got {counted(len(paths), 'argument')}.\n"
            f"For example: local/{name} {kind.example}"
        )
    for path in filter(_UNSAFE_PATH.search, paths):
        raise KaldiMllrError(
            f'Kaldi\'s steps cannot take the path "{path}".\n'
            "Rename it, or link to it by a plain name."
        )
    check_programs(*kind.programs)
    kind(name, values, paths).run()
