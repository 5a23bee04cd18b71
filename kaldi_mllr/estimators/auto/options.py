"""The options of ``auto``."""

from dataclasses import dataclass

from ...base.options import OptionGroup, option


@dataclass(frozen=True, kw_only=True)
class AutoOptions(OptionGroup):
    """What ``auto`` takes beside the common options."""

    prior: str | None = option(
        None,
        "For auto: a file from train-prior. By default the prior in the model's folder, if there "
        "is one. An empty value turns that off.",
        exclusive=True,
        keep_empty=True,
    )
    cross_validated: bool = option(
        False,
        "For auto: the posteriors come from decoding the output of score, so it can trust them as "
        "it trusts transcripts.",
        used=lambda values: values["space"] == "model",
    )
    for_training: bool = option(
        False,
        "For auto in feature space: the transforms are for training a model. Transforms for "
        "decoding contract the features a little when there is little speech, and these do not.",
        used=lambda values: values["space"] == "feature",
    )
