"""A subcommand, and Kaldi's way of giving options: ``--name=value``."""

from __future__ import annotations

import logging
import re
import shlex
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import Field, dataclass
from typing import Any

from ..base.option import OptionGroup, convert, flag_of, help_of, kind_of
from ..errors import KaldiMllrError, counted
from ..io.config import Setting, read_config, split_flag

log = logging.getLogger(__name__)
CONFIG_HELP = "File of options: YAML, or Kaldi's --name=value lines. Flags override it."
VERBOSE_HELP = (
    "1 prints every repeated warning, and a line for each speaker. -1, or --quiet, prints only "
    "warnings and errors."
)


def specs_of(groups: Iterable[type[OptionGroup]]) -> dict[str, Field[Any]]:
    return {flag_of(spec): spec for group in groups for spec in group.specs().values()}


def values_of(settings: list[Setting], groups: Sequence[type[OptionGroup]]) -> dict[str, Any]:
    """The options that were set. Settings from ``--config`` files come first, so flags win."""
    specs, values = specs_of(groups), {}
    files = [text or "" for flag, text in settings if flag == "config"]
    if "" in files:
        raise KaldiMllrError("--config has no value.\nWrite --config=FILE.")
    sources = [(f"{name}: ", read_config(name)) for name in files]
    for where, pairs in [*sources, ("", [s for s in settings if s[0] != "config"])]:
        for flag, text in pairs:
            if flag == "verbose" and not re.fullmatch("-?[0-9]+", text or "1"):
                log.warning('%s--verbose="%s" has no effect; give 1, or -1 for quiet', where, text)
            # The entry point reads the last two. Scripts pass the first to every Kaldi program.
            if flag not in ("print-args", "verbose", "quiet"):
                values[flag.replace("-", "_")] = convert(specs, flag, text, where)
    return values


def fill_groups(settings: list[Setting], groups: Sequence[type[OptionGroup]]) -> list[Any]:
    """An instance of each group."""
    values = values_of(settings, groups)
    return [group.pick(values) for group in groups]


def print_assignments(answers: Mapping[str, str | list[str]]) -> None:
    """For a script to ``eval``."""
    for name, value in answers.items():
        print(
            f"{name}={shlex.quote(value) if isinstance(value, str) else f'({shlex.join(value)})'}"
        )


def default_of(spec: Field[Any]) -> str:
    if spec.default is None:
        return ""
    return f"{spec.default:g}" if kind_of(spec) == "float" else str(spec.default).lower()


@dataclass(frozen=True)
class Command:
    """``run`` gets the list of arguments, then an instance of each option group.

    In ``arguments`` a word in brackets is optional, and one that ends in ``...`` repeats.
    """

    run: Callable[..., None]
    arguments: str
    example: str
    groups: tuple[type[OptionGroup], ...] = ()

    @property
    def description(self) -> str:
        first, _, rest = (self.run.__doc__ or "").partition("\n")
        return (first + "\n" + textwrap.dedent(rest)).strip()

    def usage(self, name: str) -> str:
        return f"kaldi-mllr {name} {'[options] ' if self.groups else ''}{self.arguments}"

    def help(self, name: str) -> Iterator[str]:
        yield f"{self.description}\n\nUsage: {self.usage(name)}\n e.g.: {self.example}"
        # The command's own options first, and then the methods' many.
        groups = sorted(self.groups, key=lambda group: "method" in group.specs())
        options = [(f, default_of(s), help_of(s)) for f, s in specs_of(groups).items()]
        options += [("config", "", CONFIG_HELP)] * bool(options)
        yield "\nOptions, with their defaults:"
        for flag, default, text in [*options, ("verbose", "0", VERBOSE_HELP)]:
            if flag == "method" and options[0][0] != flag:
                yield "\nHow to adapt; the defaults suit most uses:"
            elif flag == "config":
                yield "\nGeneral options:"
            yield f"  --{flag}={default}"
            yield textwrap.fill(text, 100, initial_indent=" " * 6, subsequent_indent=" " * 6)

    def __call__(self, name: str, words: list[str]) -> None:
        end = words.index("--") if "--" in words else len(words)
        settings = [split_flag(word) for word in words[:end] if word.startswith("--")]
        arguments = [word for word in words[:end] if not word.startswith("--")] + words[end + 1 :]
        chosen = fill_groups(settings, self.groups)
        slots = self.arguments.split()
        least = sum(not slot.startswith("[") for slot in slots)
        if len(arguments) < least or (len(arguments) > len(slots) and "..." not in self.arguments):
            raise KaldiMllrError(
                f"it takes {self.arguments}, and got {counted(len(arguments), 'argument')}.\n"
                f"For example: {self.example}"
            )
        self.run(arguments, *chosen)
