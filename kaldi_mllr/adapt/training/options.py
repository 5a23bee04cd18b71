"""The options of training."""

from dataclasses import asdict, dataclass

from ...base.options import OptionGroup, option
from ...estimators.options import Options
from ..outputs import OutputOptions


@dataclass(frozen=True, kw_only=True)
class CommonTrainOptions(OptionGroup):
    """What every kind of training takes."""

    silence_phones: str | None = Options.same("silence_phones")
    silence_weight: float | None = Options.same("silence_weight")
    num_threads: int = OutputOptions.same("num_threads")


@dataclass(frozen=True, kw_only=True)
class PriorOptions(CommonTrainOptions):
    """Training a prior."""

    space: str = Options.same("space")
    lda_matrix: str | None = Options.same("lda_matrix")

    def estimation(self) -> Options:
        names = ("silence_phones", "silence_weight", "space", "lda_matrix")
        return Options.of({name: getattr(self, name) for name in names})


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(CommonTrainOptions):
    """Training a tree or fuzzy weights."""

    structure: str = option("blocks-3", "The structure of the transforms, as for est.")
    mllr_min_count: float | None = option(None, "Frames that a transform needs, as for est.")
    level: int = option(
        2,
        "A tree is trained down to this depth, and fuzzy weights are trained at it. The root is 0.",
    )
    fuzzy_weights: str | None = option(None, "Fuzzy weights to go on from.")
    fuzzy_solver: str = Options.same("fuzzy_solver")

    def estimation(self) -> Options:
        values = {k: v for k, v in asdict(self).items() if k not in ("num_threads", "level")}
        return Options.of(values | {"method": "fuzzy"})
