"""What the public functions do with their arguments, so that every mistake is our one error."""

import functools
import inspect
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from ..adapt.schedule import PassOptions
from ..base.option import OptionGroup, check_known, help_of
from ..errors import KaldiMllrError
from ..methods.options import Options
from ..search.decoder import DecoderOptions

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
_FLAG = re.compile(r"(?<![\w\"/-])--([a-z][a-z-]*)(?:=([^\s,]*[^\s,.;:?]))?")
_HEADING = ("Other Parameters", "----------------")
_OTHER_KEYWORDS = {
    "post_type",
    "transform_dir",
    "mfcc_config",
    "max_leaves",
    "encoding",
    "lexicon",
    "only_sentences",
    *("enrolled", "keep_learning", "find_speakers", "corrected", "phone_map", "boundaries"),
    *("transcripts", "tiers", "speaker_characters"),
}
_OTHER_KEYWORDS |= PassOptions.specs().keys() | DecoderOptions.specs().keys()


def _as_keyword(flag: re.Match[str]) -> str:
    name, value = flag[1].replace("-", "_"), flag[2]
    if name == "help":
        return "help()"
    if name not in Options.specs() and name not in _OTHER_KEYWORDS:
        return flag[0]
    if value is None:
        return name
    is_literal = re.fullmatch(r"[-0-9.e]+|True|False|None|[\[(].*", value)
    return f"{name}={value}" if is_literal else f'{name}="{value}"'


def _reworded(error: Exception) -> KaldiMllrError:
    if isinstance(error, OSError):
        return KaldiMllrError(
            f"{error.filename}: {error.strerror}.\nCheck the path and its permissions."
        )
    return KaldiMllrError(_FLAG.sub(_as_keyword, str(error)))


def _guarded(items: Iterator[T]) -> Iterator[T]:
    try:
        yield from items
    except (KaldiMllrError, OSError) as error:
        raise _reworded(error) from None


def public(function: F) -> F:
    """Its errors, and those of any generator it returns, speak of keywords and not of flags."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            result = function(*arguments, **keywords)
        except (KaldiMllrError, OSError) as error:
            raise _reworded(error) from None
        return _guarded(result) if inspect.isgenerator(result) else result

    return cast(F, call)


def with_options(*groups: type[OptionGroup]) -> Callable[[F], F]:
    """Shows the groups' options in ``help()``, beside ``**options``."""

    def describe(function: F) -> F:
        specs = {name: spec for group in groups for name, spec in group.specs().items()}
        signature = inspect.signature(function)
        *named, others = signature.parameters.values()
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=spec.default)
            for name, spec in specs.items()
        ]
        function.__signature__ = signature.replace(parameters=[*named, *keywords, others])  # type: ignore[attr-defined]
        lines = (
            textwrap.fill(
                f"{name}: {_FLAG.sub(_as_keyword, help_of(spec))}", 90, subsequent_indent="    "
            )
            for name, spec in specs.items()
        )
        function.__doc__ = "\n".join(
            [inspect.cleandoc(function.__doc__ or ""), "", *_HEADING, *lines]
        ).strip()
        return function

    return describe


def option_groups(options: Mapping[str, Any], *groups: type[OptionGroup]) -> list[Any]:
    """An instance of each group."""
    check_known({name: spec for group in groups for name, spec in group.specs().items()}, options)
    return [group.pick(options) for group in groups]


def as_path(value: object, name: str) -> str:
    if not isinstance(value, str | os.PathLike) or "\0" in str(os.fspath(value)):
        raise KaldiMllrError(
            f"{name} cannot be a {type(value).__name__}.\nGive a string or a path."
        )
    return os.fsdecode(value)


def as_kind(value: object, kind: type[T], name: str) -> T:
    if not isinstance(value, kind):
        raise KaldiMllrError(f"{name} cannot be a {type(value).__name__}.\nGive a {kind.__name__}.")
    return value


def listed(values: Iterable[T], name: str) -> list[T]:
    if isinstance(values, str | bytes | np.ndarray | Mapping) or not isinstance(values, Iterable):
        raise KaldiMllrError(f"{name} cannot be a {type(values).__name__}.\nGive a list.")
    return list(values)
