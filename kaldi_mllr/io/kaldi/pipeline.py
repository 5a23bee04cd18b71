"""The feature pipeline that a model's folder records: as settings, and as a pipe of Kaldi's."""

from pathlib import Path
from typing import Any

from ...acoustic.features import Pipeline
from ...base.option import BOOLEANS
from ...errors import KaldiMllrError
from ..files import plain
from ..text import read_text
from .matrix import load_matrix

_PIPELINE_FILES = {
    "cmvn_opts": ("norm-means", "norm-vars", "skip-dims"),
    "delta_opts": ("delta-order", "delta-window", "truncate"),
    "splice_opts": ("left-context", "right-context"),
}


def _option_words(path: Path) -> list[str]:
    return read_text(plain(path)).split() if path.exists() else []


def lda_file(folder: Path) -> Path | None:
    """With this matrix the features are spliced and projected; without it they get deltas."""
    return folder / "final.mat" if (folder / "final.mat").exists() else None


def kaldi_pipe(folder: Path, data: str) -> str:
    """The pipe with which Kaldi's programs do what ``read_pipeline`` describes."""
    cmvn, deltas, splice = (_option_words(folder / name) for name in _PIPELINE_FILES)
    tables = [f"--utt2spk=ark:{data}/utt2spk", f"scp:{data}/cmvn.scp", f"scp:{data}/feats.scp"]
    steps = [["apply-cmvn", *cmvn, *tables]]
    if lda := lda_file(folder):
        steps += [["splice-feats", *splice, "ark:-"], ["transform-feats", str(lda), "ark:-"]]
    else:
        steps.append(["add-deltas", *deltas, "ark:-"])
    return " ".join(" ".join([*step, "ark:- |"]) for step in steps)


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
            except (KeyError, ValueError):
                raise KaldiMllrError(
                    f'{folder / name}: cannot apply "{word}".\nThe options known there are '
                    f'--{", --".join(allowed)}. For others, pipe the features to "kaldi-mllr est".'
                ) from None
    if values.get("norm_vars") and not values.get("norm_means", True):
        raise KaldiMllrError(
            f"{folder / 'cmvn_opts'} normalises variances but not means, which Kaldi refuses too.\n"
            "Correct it."
        )
    lda = lda_file(folder)
    return Pipeline(**values, lda=load_matrix(plain(lda)) if lda else None)
