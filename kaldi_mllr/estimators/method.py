"""What a method declares about itself, and what it is built from."""

import re
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array
from ..base.options import OptionGroup, number_list, option
from ..errors import KaldiMllrError
from .adaptation import Adaptation
from .context import ModelContext
from .speech import SpeakerData
from .trained_prior import TrainedPrior

G = TypeVar("G", bound=OptionGroup)
Estimator = Callable[[SpeakerData], Adaptation]
SPACES = ("model", "feature")
_MAX_ITERATIONS = 100
# An estimator that raises one of these leaves the speaker unadapted.
NUMERICAL_ERRORS = (np.linalg.LinAlgError, ZeroDivisionError, OverflowError)


@dataclass(frozen=True, kw_only=True)
class CommonOptions(OptionGroup):
    """The options that every method takes."""

    space: str = option(
        "model",
        "Transform the means, or write one feature-space matrix as gmm-est-fmllr does.",
        SPACES,
    )
    lda_matrix: str | None = option(
        None, "For auto on LDA features: the model's final.mat, which lets it warp frequencies."
    )
    supervised: bool | None = option(
        None,
        "For auto: whether the posteriors come from true transcripts. By default true for "
        "alignments, and false for lattice posteriors. Give false for a decoder's best path.",
    )
    exact_transcripts: bool = option(
        False,
        "Trust that every word of the transcripts was said, and nothing else. No word is left "
        "out, and all the speech is adapted on. A poor fit is still reported.",
    )
    silence_phones: str | None = option(
        None,
        "Phone numbers, as in 1:2:3. By default they are told by their topology: in Kaldi's "
        "recipes only the HMM of silence can return to an earlier state.",
    )
    silence_weight: float | None = option(
        None,
        "Weight of silence frames. By default 1, or 0.01 in feature space except with "
        "--method=full.",
        maximum=1,
    )
    iterations: str = option(
        "1",
        "Adapt and realign this many times. --iterations=auto lets held-out speech choose for each "
        "speaker.",
    )
    max_iterations: int = option(
        5,
        "The most that --iterations=auto tries.",
        minimum=1,
        maximum=100,
        used=lambda o: o["iterations"] == "auto",
    )
    folds: int = option(
        5,
        "Folds for --tying=cv and --iterations=auto.",
        minimum=2,
        maximum=100,
        used=lambda o: o["iterations"] == "auto" or o.get("tying") == "cv",
    )
    mllr_min_count: float | None = option(
        None,
        "Frames that a transform needs. By default its number of parameters, or a third of that "
        "for pc and wpc. --method=full has Kaldi's 1000, or 500 in feature space. auto has 15, "
        "and --tying=cv has no minimum.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        number_list(self.silence_phones, "silence-phones", "1:2:3")
        counted = re.fullmatch("[0-9]{1,3}", self.iterations)
        if self.iterations != "auto" and not (counted and int(self.iterations) <= _MAX_ITERATIONS):
            raise KaldiMllrError(
                f"--iterations={self.iterations} is not valid.\n"
                f"Give auto, or a whole number from 0 to {_MAX_ITERATIONS}."
            )


@dataclass(frozen=True, eq=False)
class MethodFiles:
    """The contents of the files that the options name.

    ``masks`` are (dim, dim + 1) booleans by structure name, ``lda`` is ``final.mat``, and
    ``fuzzy`` is tree nodes (n,) with each base class's weights for them (classes, n).
    ``function`` is the user's own method.
    """

    masks: dict[str, Array] = field(default_factory=dict)
    lda: Array | None = None
    prior: TrainedPrior | None = None
    fuzzy: tuple[Array, Array] | None = None
    function: Callable[..., Any] | None = None


@dataclass(frozen=True, eq=False)
class MethodInputs:
    """What an estimator is built from. ``values`` holds each option that the method takes."""

    context: ModelContext
    values: Mapping[str, Any]
    files: MethodFiles

    def options(self, group: type[G]) -> G:
        return group.pick(self.values)


@dataclass(frozen=True)
class Method:
    """An entry of the registry.

    ``spaces`` has the function that builds its estimator: for model space, and for feature space if
    it has a form of its own there. ``options`` are the groups that it takes beside
    ``CommonOptions``. ``defaults`` replace the options' own, and ``feature_defaults`` replace those
    in feature space. With ``features_first``, decoding passes in model space work on top of a
    feature transform. One that ``backs_off`` needs no warning about speech that covers little of
    the model, and is not run on speech that does not fit its states. One that ``ignores_tree``
    adapts the GMMs alike under any regression tree.
    """

    spaces: Mapping[str, Callable[[MethodInputs], Estimator]]
    options: tuple[type[OptionGroup], ...] = ()
    defaults: Mapping[str, Any] = field(default_factory=dict)
    feature_defaults: Mapping[str, Any] = field(default_factory=dict)
    features_first: bool = False
    backs_off: bool = False
    ignores_tree: bool = False

    @property
    def specs(self) -> dict[str, Field[Any]]:
        return {name: spec for group in self.options for name, spec in group.specs().items()}
