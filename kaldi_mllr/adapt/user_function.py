"""Finding the function that ``--method=module:function`` names."""

from __future__ import annotations

import importlib
import os
import sys

from ..errors import KaldiMllrError
from ..methods.user_method import MethodFunction, described

_CURE = "Give module:function, as in local.my_map:estimate, or local/my_map.py:estimate."


def load_function(name: str) -> MethodFunction:
    """The module is an installed one, or lies below the working folder, or is given as a file."""
    folder = os.getcwd()
    module_name, _, function_name = name.rpartition(":")
    if module_name.endswith(".py"):
        if not os.path.isfile(path := os.path.join(folder, module_name)):
            raise KaldiMllrError(f"--method={name}: {module_name} does not exist.\n{_CURE}")
        folder, module_name = os.path.split(path.removesuffix(".py"))
    # Last, so that a recipe's files hide no library.
    sys.path += [folder] * (folder not in sys.path)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise KaldiMllrError(
            f"--method={name}: importing {module_name} raised {described(error)}.\n"
            f"Mend the module, or its name. {_CURE}"
        ) from error
    function: MethodFunction | None = getattr(module, function_name, None)
    if not callable(function):
        raise KaldiMllrError(
            f"--method={name}: {module.__file__ or module_name} has no function {function_name}.\n"
            "Check the name, or rename your module if that file is another one."
        )
    return function
