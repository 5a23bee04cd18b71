"""What the recipe scripts ask before they start any job."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..acoustic.model import Model
from ..adapt.folder_defaults import folder_prior, folder_tree, store_folder_tree
from ..adapt.one_pass import UPDATE_TYPES, FoldOptions
from ..adapt.schedule import DESCENT_PASSES, PASSES
from ..base.option import OptionGroup, number_list, option
from ..corpus.checks import check_alignments
from ..corpus.corpus import Corpus
from ..corpus.folder_checks import (
    check_first_features,
    check_phone_names,
    check_transform_folder,
    check_vocabulary,
    graph_compiler,
    is_in_order,
)
from ..corpus.folders import first_pass_model
from ..errors import KaldiMllrError
from ..io.config import Setting, split_flag
from ..io.exp_dir import ExpDir
from ..io.kaldi.model import read_model
from ..io.kaldi.pipeline import kaldi_pipe
from ..io.kaldi.regtree import read_tree
from ..io.text import read_text
from ..methods.options import Options
from ..regtree.build import check_phones, make_tree
from ..regtree.tree import RegressionTree
from ..search.decoder import check_graph
from .command import Command, print_assignments, values_of
from .score import ScoreInputs, ScoreOutputs, make_pass_adapter

Answers = dict[str, str | list[str]]


@dataclass(frozen=True, kw_only=True)
class PlanOptions(OptionGroup):
    """The scripts' options of the same names."""

    script: str = option(
        "decode", "Which kind of script asks.", ("decode", "enrol", "align", "train")
    )
    space: str | None = option(None, "The script's --space.", ("model", "feature", "both"))
    mllr_config: str | None = option(None, "The script's --mllr-config.")
    mllr_opts: str = option("", "The script's --mllr-opts.")
    regtree: str | None = option(None, "The script's --regtree.")
    transform_dir: str | None = option(None, "The script's --transform-dir.")
    data_dir: str | None = option(None, "The whole data folder.")
    lang_dir: str | None = option(None, "A lang folder that must fit the model.")
    graph_dir: str | None = option(None, "A graph that must fit the model.")
    si_dir: str | None = option(None, "The script's --si-dir.")
    si_alignments: str | None = option(None, "Rspecifier of its best paths, which must fit too.")
    alignment_model: str | None = option(None, "The script's --alignment-model.")
    adapt_model: str | None = option(None, "The script's --adapt-model.")
    final_model: str | None = option(None, "The script's --final-model.")
    fmllr_update_type: str = option("full", "The script's --fmllr-update-type.", UPDATE_TYPES)
    descend: bool = option(False, "The script's --descend.")
    decoder: str = option("latgen", "The script's --decoder.", ("latgen", "regtree"))
    passes: int | None = option(None, "The script's --passes.", least=1, most=1000)
    keep_gmms: bool = option(True, "The script's --keep-gmms.")


# Without gmms.JOB, xforms.JOB is written too only while it is below this size a speaker.
_SMALL_BYTES = 420_000


def _flags(values: dict[str, Any]) -> list[str]:
    return [f"--{k.replace('_', '-')}={v}" for k, v in values.items() if v is not None]


def _user_values(plan: PlanOptions) -> dict[str, Any]:
    config: list[Setting] = [("config", plan.mllr_config)] if plan.mllr_config else []
    words = plan.mllr_opts.split()
    if stray := [word for word in words if not word.startswith("--")]:
        raise KaldiMllrError(f'--mllr-opts holds "{stray[0]}".\nWrite options as --name=value.')
    groups = (Options, FoldOptions, ScoreInputs, ScoreOutputs)
    return values_of(config + list(map(split_flag, words)), groups)


class _Planner:
    """Checks everything first. Only then does ``answers`` write a missing regression tree."""

    def __init__(self, exp: ExpDir, plan: PlanOptions, silence: str) -> None:
        self._exp, self._plan = exp, plan
        self._name = plan.final_model or str(exp.model_file)
        self._is_own = os.path.samefile(self._name, exp.model_file)
        self._model: Model = exp.model if self._is_own else read_model(self._name)
        self._known = exp.adapter_options() | {"silence_phones": silence}
        phones = number_list(silence, "silence-phones", "1:2:3")
        check_phones(self._model, phones)
        if plan.graph_dir:
            check_graph(plan.graph_dir, self._model)
        self._check_folders()
        if plan.si_alignments:
            check_alignments(plan.si_alignments, self._model, f"the lattices of {plan.si_dir}")
        self._tree_file = plan.regtree or (folder_tree(exp) if self._is_own else None)
        self._tree: RegressionTree = (
            read_tree(self._tree_file)
            if self._tree_file
            else make_tree(self._model, silence_phones=phones)
        )
        self._tree.classes_of(self._model.gmms, self._tree_file or "the regression tree")

    def _check_folders(self) -> None:
        exp, plan = self._exp, self._plan
        for folder in filter(None, (plan.graph_dir, plan.lang_dir)):
            check_phone_names(Path(folder, "phones.txt"), exp)
        if not plan.data_dir:
            return
        corpus = Corpus(plan.data_dir)
        if plan.transform_dir:
            check_transform_folder(plan.transform_dir, exp, corpus.spk2utt)
        if plan.script in ("enrol", "align") and plan.lang_dir:
            graph_compiler(exp)
            check_vocabulary(corpus.path / "text", Path(plan.lang_dir))
        check_first_features(corpus, exp)

    def _priors(self, options: Options, with_fmllr: bool) -> dict[str, Any]:
        """Those beside the model, for each stage that uses the folder's own model."""
        adapt_model = self._plan.adapt_model or self._name
        own = {
            "model": self._is_own,
            "feature": os.path.samefile(adapt_model, self._exp.model_file),
        }
        spaces = {"prior": options.space} | ({"fmllr_prior": "feature"} if with_fmllr else {})
        found = {
            flag: folder_prior(self._exp, self._exp.model.gmms, options, space)
            for flag, space in spaces.items()
            if own[space]
        }
        return {flag: path for flag, path in found.items() if path}

    def _adaptation(self) -> Answers:
        plan, user = self._plan, _user_values(self._plan)
        named = Path(plan.alignment_model) if plan.alignment_model else None
        wanted = plan.space or user.get("space")
        first = first_pass_model(self._exp, bool(plan.transform_dir), wanted, named)
        space = wanted or ("both" if first else "model")
        values = self._known | {"fmllr_update_type": plan.fmllr_update_type} | user
        values["space"] = "feature" if space == "feature" else "model"
        values |= {"descend": True} if plan.descend else {}
        if plan.script == "align" and "for_training" in Options.pick(values).entry.specs:
            values.setdefault("for_training", True)
        by_transforms = plan.decoder == "regtree" and space != "feature"
        values |= {"cv_folds": 1} if by_transforms else {}
        options, folds = Options.pick(values), FoldOptions.pick(values)
        # A method's own wish for a feature transform does not change which files are written.
        wished = options.entry.features_first and plan.script == "decode" and not by_transforms
        with_fmllr = space == "both" or (space == "model" and user.get("fmllr", wished))
        values |= self._priors(options, with_fmllr) | {"fmllr": with_fmllr}
        values |= {"alignment_model": first and str(first), "adapt_model": plan.adapt_model}
        inputs = ScoreInputs.pick(values)
        passes = make_pass_adapter(self._model, self._tree, Options.pick(values), folds, inputs)
        final = values | {"fmllr": space == "both"}
        if space == "model":
            final |= {"fmllr_update_type": None, "fmllr_prior": None}
        if space != "feature" and folds.cv_folds > 1:
            final |= {"cross_validated": options.trusting().given.get("cross_validated")}
        limit = DESCENT_PASSES if folds.descend else 2 if by_transforms else PASSES
        dim = self._model.gmms.dim
        small = 4 * self._tree.num_classes * dim * (dim + 1) < _SMALL_BYTES
        tables = {
            "trans": space != "model",
            "xforms": space != "feature" and (plan.keep_gmms or small),
            "gmms": space != "feature" and plan.keep_gmms,
        }
        return {
            "space": space,
            "alignment_model": str(named or first or self._name),
            "pass_options": _flags(values),
            "final_options": _flags(final),
            "final_tables": [name for name, is_written in tables.items() if is_written],
            "with_fmllr": str(with_fmllr or space == "feature").lower(),
            "by_transforms": str(by_transforms).lower(),
            "schedule_options": _flags(
                {"passes": plan.passes or limit, "always_search": folds.descend or by_transforms}
            ),
            "model_options": _flags(self._for_est(passes.adapter.options, user)),
            "feature_options": _flags(
                self._for_est((passes.fmllr or passes.adapter).options, user)
            ),
        }

    @staticmethod
    def _for_est(options: Options, user: dict[str, Any]) -> dict[str, Any]:
        output = {name: user.get(name) for name in ("binary", "num_threads")}
        return replace(options, supervised=user.get("supervised")).given | output

    def answers(self) -> Answers:
        answers: Answers = {"folder_options": _flags(self._known)}
        if self._plan.script != "train":
            answers |= self._adaptation()
        if self._tree_file is None and self._is_own and os.access(self._exp.path, os.W_OK):
            self._tree_file = store_folder_tree(self._exp, self._tree)
        return answers | {"regtree": self._tree_file or ""}


def run(args: list[str], plan: PlanOptions) -> None:
    """Tell a recipe script how to adapt, as shell assignments.

    It checks the options, and decides the feature pipe, the space, the first pass's model and the
    priors. It makes <exp-dir>/regtree if that is missing. <data-dir> goes into the pipe as it is,
    so it can hold JOB. What it prints is for the scripts of the same release.
    """
    exp, silence = ExpDir(args[0]), read_text(args[2]).strip()
    answers = _Planner(exp, plan, silence).answers()
    order = "ark,s,cs" if not plan.data_dir or is_in_order(Path(plan.data_dir)) else "ark"
    pipe = f"{order}:{kaldi_pipe(exp.path, args[1])}"
    print_assignments({"plain_feats": pipe, "order": order, "silence": silence} | answers)


COMMAND = Command(
    run,
    "<exp-dir> <data-dir> <silence-phones-file>",
    "kaldi-mllr plan exp/tri1 data/test/split4/JOB data/lang/phones/silence.csl",
    (PlanOptions,),
)
