"""What the recipe scripts ask before they start any job."""

from __future__ import annotations

import os
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..adapt.estimator import SpeakerAdapter
from ..adapt.folder_defaults import with_folder_prior
from ..adapt.passes import descent
from ..base.option import OptionGroup, number_list, option
from ..data.folders import first_pass_model
from ..data.tables import TableOptions
from ..errors import KaldiMllrError
from ..io.config import Setting, split_flag
from ..io.model import read_model
from ..io.pipeline import kaldi_pipe
from ..io.recipe import ExpDir
from ..io.text import read_text
from ..methods.options import Options
from ..regtree.build import check_phones
from .command import Command, values_of
from .est import EstOptions

_UPDATE_TYPES: dict[str, dict[str, str]] = {
    "full": {},
    "diag": {"method": "structured", "structure": "diagonal"},
    "offset": {"method": "structured", "structure": "bias"},
}
Answers = dict[str, str | list[str]]


@dataclass(frozen=True, kw_only=True)
class PlanOptions(OptionGroup):
    """The scripts' options of the same names."""

    space: str | None = option(None, "The script's --space.", ("model", "feature", "both"))
    mllr_config: str | None = option(None, "The script's --mllr-config.")
    mllr_opts: str = option("", "The script's --mllr-opts.")
    regtree: str | None = option(None, "The tree to check the options with, if it exists yet.")
    has_transforms: bool = option(False, "Whether fMLLR transforms are given.")
    alignment_model: str | None = option(None, "The script's --alignment-model.")
    adapt_model: str | None = option(None, "The script's --adapt-model.")
    final_model: str | None = option(None, "The script's --final-model.")
    fmllr_update_type: str = option("full", "The script's --fmllr-update-type.", _UPDATE_TYPES)
    descend: bool = option(False, "The script's --descend.")
    passes: int = option(1, "The script's --passes.", least=1, most=1000)
    training: bool = option(False, "Answer for a training script, which adapts to no one.")


def _flags(values: dict[str, Any]) -> list[str]:
    return [f"--{k.replace('_', '-')}={v}" for k, v in values.items() if v is not None]


def _user_values(plan: PlanOptions) -> dict[str, Any]:
    config: list[Setting] = [("config", plan.mllr_config)] if plan.mllr_config else []
    words = plan.mllr_opts.split()
    if stray := [word for word in words if not word.startswith("--")]:
        raise KaldiMllrError(f'--mllr-opts holds "{stray[0]}".\nWrite options as --name=value.')
    return values_of(config + list(map(split_flag, words)), (Options, TableOptions, EstOptions))


def _adaptation(exp: ExpDir, plan: PlanOptions, known: dict[str, Any]) -> Answers:
    user = _user_values(plan)
    named = Path(plan.alignment_model) if plan.alignment_model else None
    wanted = plan.space or user.get("space")
    first = first_pass_model(exp, plan.has_transforms, wanted, named)
    space = wanted or ("both" if first else "model")
    final = plan.final_model or str(exp.model_file)
    models = {"feature": plan.adapt_model or final, "model": final}
    answers: Answers = {"space": space, "alignment_model": str(named or first or final)}
    tree = plan.regtree if plan.regtree and os.path.exists(plan.regtree) else None
    for each in ("feature", "model") if space == "both" else (space,):
        values = known | user | {"space": each}
        values |= _UPDATE_TYPES[plan.fmllr_update_type] if each == "feature" else {}
        options, model = Options.pick(values), read_model(models[each])
        if plan.descend:
            tied = options.updated(tying="fixed") if "tying" in options.values else options
            levels = descent(tied, plan.passes)
            answers["descent"] = [" ".join(_flags(tying)) for tying in levels]
            options = options.updated(**levels[0])
        if os.path.samefile(models[each], exp.model_file):
            options = with_folder_prior(exp, model.gmms, options)
        # Building the estimator is the check of its options and files.
        SpeakerAdapter(model, tree, options)
        answers[f"{each}_options"] = _flags(values | options.given)
    return answers


def run(args: list[str], plan: PlanOptions) -> None:
    """Tell a recipe script how to adapt, as shell assignments.

    It checks the options, and decides the feature pipe, the space, the first pass's model and the
    prior. <data-dir> goes into the pipe as it is, so it can hold JOB. What it prints is for the
    scripts of the same release.
    """
    exp, silence = ExpDir(args[0]), read_text(args[2]).strip()
    known = exp.adapter_options() | {"silence_phones": silence}
    answers: Answers = {"plain_feats": kaldi_pipe(exp.path, args[1]), "silence": silence}
    if plan.training:
        check_phones(exp.model, number_list(silence, "silence-phones", "1:2:3"))
        answers["folder_options"] = _flags(known)
    else:
        answers |= _adaptation(exp, plan, known)
    for name, value in answers.items():
        print(
            f"{name}={shlex.quote(value) if isinstance(value, str) else f'({shlex.join(value)})'}"
        )


COMMAND = Command(
    run,
    "<exp-dir> <data-dir> <silence-phones-file>",
    "kaldi-mllr plan exp/tri1 data/test/split4/JOB data/lang/phones/silence.csl",
    (PlanOptions,),
)
