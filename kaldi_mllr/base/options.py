"""How an option is declared and checked. Flags, YAML, help and the reference all use this."""

import difflib
import numbers
import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, TypeVar, get_args

from ..errors import KaldiMllrError

G = TypeVar("G", bound="OptionGroup")
BOOLEANS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_KINDS: dict[str, Any] = {"bool": bool, "int": numbers.Integral, "float": numbers.Real, "str": str}
_WANTED = {"bool": "true or false", "int": "a whole number", "float": "a number", "str": "text"}


def option(
    default: Any,
    help: str,
    choices: Collection[str] = (),
    minimum: float = 0,
    maximum: float = 1e12,
    **rules: Any,
) -> Any:
    """A field of an ``OptionGroup``. ``rules`` are further metadata.

    ``keep_empty`` tells ``--name=`` from an option that is not given. ``or_else`` describes what
    is allowed beside the ``choices``, and has a test for it. ``estimators/options.py`` explains the
    others.
    """
    metadata = {"help": help, "choices": choices, "range": (minimum, maximum), **rules}
    return field(default=default, metadata=metadata)


def flag_of(spec: Field[Any]) -> str:
    return spec.name.replace("_", "-")


def kind_of(spec: Field[Any]) -> str:
    """``bool``, ``int``, ``float`` or ``str``: the first type of the annotation."""
    if isinstance(spec.type, str):
        return spec.type.split()[0]
    return str((*get_args(spec.type), spec.type)[0].__name__)


def default_of(spec: Field[Any]) -> str:
    if spec.default is None:
        return ""
    return f"{spec.default:g}" if kind_of(spec) == "float" else str(spec.default).lower()


def _choices(spec: Field[Any]) -> str:
    other, _ = spec.metadata.get("or_else", ("", None))
    return ", ".join(spec.metadata["choices"]) + (f", or {other}" if other else "")


def help_of(spec: Field[Any]) -> str:
    choices = _choices(spec)
    return str(spec.metadata["help"]) + (f" One of {choices}." if choices else "")


def wanted_by(spec: Field[Any]) -> str:
    """What the option takes, in words."""
    kind, (minimum, maximum) = kind_of(spec), spec.metadata["range"]
    if spec.metadata["choices"]:
        return f"one of {_choices(spec)}"
    if kind in ("int", "float"):
        return f"{_WANTED[kind]} from {minimum:.12g}" + (
            f" to {maximum:.12g}" if maximum < 1e12 else " up"
        )
    return _WANTED[kind]


def _refusal(spec: Field[Any], value: object, where: str = "") -> KaldiMllrError:
    return KaldiMllrError(
        f"{where}--{flag_of(spec)}={value} is not valid.\nGive {wanted_by(spec)}."
    )


def _unknown(specs: dict[str, Field[Any]], flag: str, where: str) -> KaldiMllrError:
    close = difflib.get_close_matches(flag, specs, 1)
    cure = f"Did you mean --{close[0]}?" if close else "--help lists the options."
    return KaldiMllrError(f'{where}unknown option "{flag}".\n{cure}')


def check_known(specs: Mapping[str, Field[Any]], names: Iterable[str]) -> None:
    if unknown := set(names) - specs.keys():
        raise _unknown({flag_of(spec): spec for spec in specs.values()}, min(unknown), "")


def _valid(spec: Field[Any], value: Any) -> bool:
    kind, (minimum, maximum) = kind_of(spec), spec.metadata["range"]
    if value is None:
        return spec.default is None
    if "or_else" in spec.metadata and spec.metadata["or_else"][1](value):
        return True
    if not isinstance(value, _KINDS[kind]):
        return False
    if kind in ("int", "float"):
        return bool(minimum <= value <= maximum)
    return not spec.metadata["choices"] or value in spec.metadata["choices"]


def _as_text(value: Any) -> Any:
    """Python may give a path, a whole number or a list where the command line gives text."""
    if isinstance(value, list | tuple | range | set | frozenset) or getattr(value, "ndim", 0) == 1:
        return ",".join(map(str, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return str(value) if isinstance(value, numbers.Integral) else value


@dataclass(frozen=True, kw_only=True)
class OptionGroup:
    """Options that belong together, as a frozen dataclass that checks its values."""

    @classmethod
    def specs(cls) -> dict[str, Field[Any]]:
        """Each option's declaration, by its name."""
        return {spec.name: spec for spec in fields(cls) if "help" in spec.metadata}

    @classmethod
    def same(cls, name: str) -> Any:
        """A field for another group that takes this option with the same meaning."""
        spec = cls.specs()[name]
        return field(default=spec.default, metadata=spec.metadata)

    @classmethod
    def of(cls: type[G], values: Mapping[str, Any]) -> G:
        """From keywords, naming any that is unknown."""
        check_known(cls.specs(), values)
        return cls(**values)

    @classmethod
    def pick(cls: type[G], values: Mapping[str, Any]) -> G:
        """From those of ``values`` that are this group's."""
        specs = cls.specs()
        return cls.of({name: value for name, value in values.items() if name in specs})

    def __post_init__(self) -> None:
        for spec in (spec for spec in fields(self) if "help" in spec.metadata):
            value = getattr(self, spec.name)
            if kind_of(spec) == "str":
                object.__setattr__(self, spec.name, value := _as_text(value))
            if not _valid(spec, value):
                raise _refusal(spec, value)


def specs_of(groups: Iterable[type[OptionGroup]]) -> dict[str, Field[Any]]:
    return {flag_of(spec): spec for group in groups for spec in group.specs().values()}


def convert(specs: dict[str, Field[Any]], flag: str, text: str | None, where: str) -> Any:
    """The value of ``--flag=text``. ``where`` is empty, or names the file it stands in."""
    if (spec := specs.get(flag)) is None:
        raise _unknown(specs, flag, where)
    kind = kind_of(spec)
    if text is None and kind != "bool":
        raise KaldiMllrError(f"{where}--{flag} has no value.\nWrite --{flag}=VALUE, as in Kaldi.")
    text = "true" if text is None else text
    if text == "" and spec.default is None and not spec.metadata.get("keep_empty"):
        return None
    try:
        parse: Any = {"bool": lambda t: BOOLEANS[t.lower()], "int": int, "float": float, "str": str}
        value = parse[kind](text)
    except (KeyError, ValueError) as error:
        raise _refusal(spec, text, where) from error
    if not _valid(spec, value):
        raise _refusal(spec, text, where)
    return value


def number_list(text: str | None, flag: str, example: str) -> tuple[int, ...]:
    """Whole numbers from the value of ``--flag``, split at colons or commas."""
    parts = [part.strip() for part in re.split("[:,]", text or "") if part.strip()]
    if not all(re.fullmatch("[0-9]{1,9}", part) for part in parts):
        raise KaldiMllrError(f"--{flag}={text} is not valid.\nGive whole numbers, as in {example}.")
    return tuple(map(int, parts))
