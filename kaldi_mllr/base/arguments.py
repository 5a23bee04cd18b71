"""What the public functions do with their arguments, so that every mistake is our one error."""

import contextlib
import functools
import inspect
import os
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from ..errors import KaldiMllrError, file_error, missing_extra
from .options import OptionGroup, check_known, help_of

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
_HEADING = ("Other Parameters", "----------------")


@contextlib.contextmanager
def _our_errors() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise missing_extra(error) from error
    except OSError as error:
        # One that names no file is the caller's own, from an iterator of theirs.
        if not error.filename:
            raise
        raise file_error(error) from error


def _guarded(items: Iterator[T]) -> Iterator[T]:
    with _our_errors():
        yield from items


def public(function: F) -> F:
    """It raises our one error for a file or a missing extra, as does any generator it returns."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with _our_errors():
            result = function(*arguments, **keywords)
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
            textwrap.fill(f"{name}: {help_of(spec)}", 90, subsequent_indent="    ")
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
