"""A subcommand, and Kaldi's way of giving options: ``--name=value``."""

import inspect
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..base.options import OptionGroup, default_of, help_of, specs_of
from ..errors import KaldiMllrError, counted
from ..estimators.options import Options
from ..kaldi.config import Setting, split_flag, values_of

CONFIG_HELP = "File of options: YAML, or Kaldi's --name=value lines. Flags override it."
VERBOSE_HELP = (
    "1 prints every repeated warning, and a line for each speaker. -1, or --quiet, prints only "
    "warnings and errors."
)


def fill_groups(settings: list[Setting], groups: Sequence[type[OptionGroup]]) -> list[Any]:
    """An instance of each group."""
    values = values_of(settings, groups)
    return [group.pick(values) for group in groups]


def _entry(flag: str, default: str, text: str) -> str:
    return f"  --{flag}={default}\n" + textwrap.indent(textwrap.fill(text, 94), " " * 6)


@dataclass(frozen=True)
class Command:
    """``run`` gets the arguments, and for each of its keywords an instance of that option group.

    In ``arguments`` a word in brackets is optional, and one that ends in ``...`` repeats.
    ``leading`` names the flags that most users need. Only with ``shows_methods`` does the help list
    the options of the methods that are not the default.
    """

    run: Callable[..., None]
    arguments: str
    example: str
    leading: str = ""
    shows_methods: bool = False

    @property
    def _groups_by_keyword(self) -> dict[str, type[OptionGroup]]:
        parameters = inspect.signature(self.run, eval_str=True).parameters.values()
        return {p.name: p.annotation for p in parameters if p.kind is p.KEYWORD_ONLY}

    @property
    def groups(self) -> list[type[OptionGroup]]:
        return list(self._groups_by_keyword.values())

    @property
    def description(self) -> str:
        first, _, rest = (self.run.__doc__ or "").partition("\n")
        return (first + "\n" + textwrap.dedent(rest)).strip()

    def usage(self, name: str) -> str:
        return f"kaldi-mllr {name} {'[options] ' if self.groups else ''}{self.arguments}"

    def help(self, name: str) -> Iterator[str]:
        yield f"{self.description}\n\nUsage: {self.usage(name)}\n e.g.: {self.example}"
        specs, estimation = specs_of(self.groups), specs_of([Options])
        adapts, leading = estimation.keys() <= specs.keys(), self.leading.split()
        rest = [flag for flag in specs if flag not in leading]
        usual = estimation if self.shows_methods else Options().values.keys() | {"method"}
        adapting = [flag for flag in rest if adapts and flag in estimation]
        sections = {
            "Main options, with their defaults:": leading,
            "Further options:" if leading else "Options, with their defaults:": [
                flag for flag in rest if flag not in adapting
            ],
            "How to adapt; the defaults suit most uses:": [
                flag for flag in adapting if flag in usual or specs[flag].name in usual
            ],
        }
        for title, flags in sections.items():
            if flags:
                yield f"\n{title}"
            yield from (_entry(f, default_of(specs[f]), help_of(specs[f])) for f in flags)
        if adapts and not self.shows_methods:
            yield '  It also takes the options of the other methods: see "kaldi-mllr est --help".'
        yield "\nGeneral options:"
        if specs:
            yield _entry("config", "", CONFIG_HELP)
        yield _entry("verbose", "0", VERBOSE_HELP)

    def __call__(self, name: str, words: list[str]) -> None:
        end = words.index("--") if "--" in words else len(words)
        settings = [split_flag(word) for word in words[:end] if word.startswith("--")]
        arguments = [word for word in words[:end] if not word.startswith("--")] + words[end + 1 :]
        chosen = fill_groups(settings, self.groups)
        slots = self.arguments.split()
        minimum = sum(not slot.startswith("[") for slot in slots)
        if len(arguments) < minimum or (
            len(arguments) > len(slots) and "..." not in self.arguments
        ):
            raise KaldiMllrError(
                f"it takes {self.arguments}, and got {counted(len(arguments), 'argument')}.\n"
                f"For example: {self.example}"
            )
        self.run(*arguments, **dict(zip(self._groups_by_keyword, chosen, strict=True)))


def command(
    arguments: str, example: str, leading: str = "", shows_methods: bool = False
) -> Callable[[Callable[..., None]], Command]:
    """Makes a ``Command`` of the function ``run`` in the file that has the command's name."""
    return lambda run: Command(run, arguments, example, leading, shows_methods)
