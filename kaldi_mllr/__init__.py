"""Speaker adaptation of Kaldi's GMM-HMM models from seconds of speech."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .acoustic.posteriors import Posteriors
    from .api import Adapter, read_features, read_posteriors, write_transforms
    from .errors import KaldiMllrError
    from .io.model import read_model, write_model
    from .io.regtree import read_tree, write_tree
    from .regtree.build import make_tree
    from .speaker.adaptation import Adaptation

__version__ = "0.1.0"
__all__ = [
    "Adaptation",
    "Adapter",
    "KaldiMllrError",
    "Posteriors",
    "make_tree",
    "read_features",
    "read_model",
    "read_posteriors",
    "read_tree",
    "write_model",
    "write_transforms",
    "write_tree",
]
_HOMES = (
    "errors",
    "acoustic.posteriors",
    "speaker.adaptation",
    "io.model",
    "io.regtree",
    "regtree.build",
    "api",
)


def __getattr__(name: str) -> Any:
    # Late, so that the command line can limit BLAS to one thread before numpy loads.
    if name in __all__:
        for home in _HOMES:
            if value := getattr(importlib.import_module(f".{home}", __name__), name, None):
                return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
