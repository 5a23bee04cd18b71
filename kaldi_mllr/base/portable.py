"""Objects that hold a decoder or open files, and can still be sent to another process."""

from __future__ import annotations

import functools
import uuid
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
# A pool sends the object with every task. A forked worker finds its parent's here.
_alive: weakref.WeakValueDictionary[str, Portable] = weakref.WeakValueDictionary()
_last_made: list[Portable] = []


def _remade(token: str, make: Callable[..., Portable], arguments: Any, keywords: Any) -> Portable:
    if (made := _alive.get(token)) is None:
        _alive[token] = made = make(*arguments, **keywords)
        _last_made[:] = [*_last_made[-3:], made]
    return made


class Portable:
    """It is pickled as its arguments, and each process makes it from them once."""

    _recipe: tuple[str, Callable[..., Any], tuple[Any, ...], dict[str, Any]]

    def __reduce__(self) -> tuple[Any, ...]:
        return _remade, self._recipe

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._recipe[2]))})"


def keeps_arguments(function: F) -> F:
    """For the ``__init__`` of a ``Portable``, or a class method that makes one."""

    @functools.wraps(function)
    def call(first: Any, *arguments: Any, **keywords: Any) -> Any:
        result = function(first, *arguments, **keywords)
        made = first if result is None else result
        make = type(first) if result is None else getattr(first, function.__name__)
        made._recipe = (token := uuid.uuid4().hex, make, arguments, keywords)
        _alive[token] = made
        return result

    return cast(F, call)
