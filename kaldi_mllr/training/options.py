"""The options of training."""

from __future__ import annotations

from dataclasses import dataclass

from ..base.option import OptionGroup, option
from ..methods.options import Options, same_option


@dataclass(frozen=True, kw_only=True)
class CommonTrainOptions(OptionGroup):
    silence_phones: str | None = same_option("silence_phones")
    silence_weight: float | None = same_option("silence_weight")
    num_threads: int = option(1, "Cores to spread the speakers over.", least=1, most=1024)


@dataclass(frozen=True, kw_only=True)
class PriorOptions(CommonTrainOptions):
    space: str = same_option("space")
    lda_matrix: str | None = same_option("lda_matrix")

    def estimation(self) -> Options:
        names = ("silence_phones", "silence_weight", "space", "lda_matrix")
        return Options.of({name: getattr(self, name) for name in names})


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(CommonTrainOptions):
    structure: str = option("blocks-3", "The structure of the transforms, as for est.")
    mllr_min_count: float | None = option(None, "Frames that a transform needs, as for est.")
    level: int = option(2, "The depth to work down to, or at; the root is 0.")
    fuzzy_weights: str | None = option(None, "Fuzzy weights to go on from.")
    fuzzy_solver: str = same_option("fuzzy_solver")

    def estimation(self) -> Options:
        values = {name: value for name, value in vars(self).items() if name != "num_threads"}
        return Options.of(values | {"method": "fuzzy"})
