"""The feature pipeline that a model's folder records."""

import re
from pathlib import Path
from typing import Any

from ...base.options import BOOLEANS
from ...errors import KaldiMllrError
from ...gmm.features import Pipeline
from ...gmm.model import Gmms
from ..files import plain
from ..matrix import load_matrix
from ..text import read_text

_PIPELINE_FILES = {
    "cmvn_opts": ("norm-means", "norm-vars", "skip-dims"),
    "delta_opts": ("delta-order", "delta-window", "truncate"),
    "splice_opts": ("left-context", "right-context"),
}
# Kaldi's programs take these too, and they change no feature.
_IDLE = re.compile(r"--(print[-_]args|verbose)(=.*)?|--reverse=(false|f|0)")
# In standard deviations. Silence has few Gaussians, so those of any model lie up to 1.2 off.
_OFF_CENTRE = 2.5


def _option_words(path: Path) -> list[str]:
    """Those of any ``--config`` file come first, so that the others win."""
    words = read_text(plain(path)).split() if path.exists() else []
    configs = [word for word in words if word.startswith("--config=")]
    for config in configs:
        words[:0] = re.sub("#.*", "", read_text(plain(config.partition("=")[2]))).split()
    return [word for word in words if word not in configs and not _IDLE.fullmatch(word)]


def lda_file(folder: Path) -> Path | None:
    """With this matrix the features are spliced and projected; without it they get deltas."""
    return folder / "final.mat" if (folder / "final.mat").exists() else None


def _pipeline_value(default: object, text: str) -> Any:
    if isinstance(default, bool):
        return BOOLEANS[text.lower() or "true"]
    if isinstance(default, tuple):
        return tuple(int(part) for part in text.split(":") if part)
    if not 0 <= int(text) <= 256:
        raise ValueError
    return int(text)


def read_pipeline(folder: Path) -> Pipeline:
    """The settings, for computing the features here."""
    values: dict[str, Any] = {}
    for name, allowed in _PIPELINE_FILES.items():
        for word in _option_words(folder / name):
            option, _, text = word.removeprefix("--").partition("=")
            field = option.replace("-", "_")
            try:
                if field.replace("_", "-") not in allowed:
                    raise KeyError
                values[field] = _pipeline_value(getattr(Pipeline, field), text)
                if values.get("delta_window") == 0:
                    raise ValueError
            except (KeyError, ValueError) as error:
                raise KaldiMllrError(
                    f'{folder / name}: cannot apply "{word}".\nThe options known there are '
                    f'--{", --".join(allowed)}. For others, pipe the features to "kaldi-mllr est".'
                ) from error
    if values.get("norm_vars") and not values.get("norm_means", True):
        raise KaldiMllrError(
            f"{folder / 'cmvn_opts'} normalises variances but not means, which Kaldi refuses too.\n"
            "Correct it."
        )
    lda = lda_file(folder)
    return Pipeline(**values, lda=load_matrix(plain(lda)) if lda else None)


def keeps_means(pipeline: Pipeline, gmms: Gmms) -> bool:
    """``compute_cmvn_stats.sh --fake`` leaves no trace in a folder, but in the Gaussians: with the
    means removed, they would lie around the features of all-zero cepstra."""
    lda, weights = pipeline.lda, gmms.weights / gmms.weights.sum()
    mean = weights @ gmms.means
    variance = weights @ (gmms.variances + (gmms.means - mean) ** 2)
    # The last column may be an offset.
    origins = [0, lda[:, -1]] if lda is not None and len(lda) == gmms.dim else [0]
    return all(((mean - origin) ** 2 / variance).sum() > _OFF_CENTRE**2 for origin in origins)
