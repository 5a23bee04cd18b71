"""Speaker adaptation of Kaldi's GMM-HMM models from seconds of speech."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .acoustic.model import Gmms
    from .acoustic.posteriors import Posteriors
    from .api.adapter import Adapter
    from .api.audio import Aligner, FeaturePipeline, Recogniser
    from .api.enrolled import EnrolledSpeaker
    from .api.files import (
        make_tree,
        read_features,
        read_model,
        read_posteriors,
        read_tree,
        write_model,
        write_textgrid,
        write_transforms,
        write_tree,
    )
    from .errors import KaldiMllrError
    from .methods.user_method import SpeakerStats
    from .speaker.adaptation import Adaptation, Transforms
    from .speaker.transcript import Transcript

__version__ = "0.3.0"
__all__ = [
    "Adaptation",
    "Adapter",
    "Aligner",
    "EnrolledSpeaker",
    "FeaturePipeline",
    "Gmms",
    "KaldiMllrError",
    "Posteriors",
    "Recogniser",
    "SpeakerStats",
    "Transcript",
    "Transforms",
    "make_tree",
    "read_features",
    "read_model",
    "read_posteriors",
    "read_tree",
    "write_model",
    "write_textgrid",
    "write_transforms",
    "write_tree",
]
_HOMES = ["errors", "acoustic.posteriors", "speaker.adaptation", "speaker.transcript"]
_HOMES += ["methods.user_method", "api.files", "api.adapter", "api.audio", "api.enrolled"]


def __getattr__(name: str) -> Any:
    # Late, so that the command line can limit BLAS to one thread before numpy loads.
    if name in __all__:
        for home in _HOMES:
            if value := getattr(importlib.import_module(f".{home}", __name__), name, None):
                return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
