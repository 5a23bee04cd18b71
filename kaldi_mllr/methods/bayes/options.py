"""The options of ``auto``."""

from dataclasses import dataclass

from ...base.option import OptionGroup, option


@dataclass(frozen=True, kw_only=True)
class AutoOptions(OptionGroup):
    """What ``auto`` takes beside the common options."""

    prior: str | None = option(
        None,
        "For auto: a file from train-prior. What is given a model's folder takes the one in it, "
        "unless this is empty.",
        exclusive=True,
        keep_empty=True,
    )
    cross_validated: bool = option(
        False,
        "For auto: the posteriors come from decoding the output of score, so it can trust them as "
        "it trusts transcripts.",
        model_only=True,
    )
    for_training: bool = option(
        False,
        "For auto in feature space: a model will be trained on the features, so do not shrink them "
        "where the transform is unsure. local/align_mllr.sh sets it.",
        used=lambda values: values["space"] == "feature",
    )
