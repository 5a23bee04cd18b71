"""Speaker adaptation of Kaldi's GMM-HMM models from seconds of speech."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .acoustic.model import Gmms, Model
    from .acoustic.posteriors import Posteriors
    from .api.adapter import Adapter
    from .api.audio import FeaturePipeline
    from .api.enrolled import EnrolledSpeaker
    from .api.files import (
        make_tree,
        read_features,
        read_model,
        read_posteriors,
        read_tree,
        write_model,
        write_transforms,
        write_tree,
    )
    from .api.folders import make_graph, validate
    from .api.transcribe import Aligner, Recogniser, write_textgrid
    from .errors import KaldiMllrError
    from .methods.user_method import SpeakerStats
    from .regtree.tree import RegressionTree
    from .speaker.adaptation import Adaptation, Refusal, Transforms
    from .speaker.transcript import Interval, Transcript, WordRow
    from .tasks.validate import Validation

__version__ = "0.4.0"
__all__ = [
    "Adaptation",
    "Adapter",
    "Aligner",
    "EnrolledSpeaker",
    "FeaturePipeline",
    "Gmms",
    "Interval",
    "KaldiMllrError",
    "Model",
    "Posteriors",
    "Recogniser",
    "Refusal",
    "RegressionTree",
    "SpeakerStats",
    "Transcript",
    "Transforms",
    "Validation",
    "WordRow",
    "make_graph",
    "make_tree",
    "read_features",
    "read_model",
    "read_posteriors",
    "read_tree",
    "validate",
    "write_model",
    "write_textgrid",
    "write_transforms",
    "write_tree",
]
_HOMES = ["errors", "acoustic.posteriors", "speaker.adaptation", "speaker.transcript"]
_HOMES += ["methods.user_method", "api.files", "api.adapter", "api.audio", "api.enrolled"]
_HOMES += ["api.transcribe", "api.folders"]


def __getattr__(name: str) -> Any:
    # Late, so that the command line can limit BLAS to one thread before numpy loads.
    if name in __all__:
        for home in _HOMES:
            if value := getattr(importlib.import_module(f".{home}", __name__), name, None):
                return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
