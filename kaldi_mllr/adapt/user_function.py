"""Finding the function that ``--method=module:function`` names."""

import importlib.util
import os
import sys
from types import ModuleType

from ..errors import KaldiMllrError
from ..estimators.user_method import MethodFunction, described

_CURE = "Give module:function, as in local.my_map:estimate, or local/my_map.py:estimate."


def _import(name: str) -> ModuleType:
    is_file = name.endswith(".py")
    folder = os.path.abspath(os.path.dirname(name) if is_file else ".")
    # Last, so that a recipe's files hide no library.
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    if not is_file:
        return importlib.import_module(name)
    # By its path, since two folders may hold files of one name.
    spec = importlib.util.spec_from_file_location(name, name)
    assert spec and spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_function(name: str) -> MethodFunction:
    """The module is an installed one, or lies below the working folder, or is given as a file."""
    module_name, _, function_name = name.rpartition(":")
    if module_name.endswith(".py") and not os.path.isfile(module_name):
        raise KaldiMllrError(f"--method={name}: {module_name} does not exist.\n{_CURE}")
    try:
        module = _import(module_name)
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
