"""What the recipe scripts ask before they start any job."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..acoustic.model import Model
from ..adapt.model import FmllrOptions, OpenedModel, TreeOption
from ..adapt.schedule import PassOptions
from ..adapt.stand_in import has_stand_in, is_large
from ..base.option import option
from ..corpus.checks import check_alignments
from ..corpus.corpus import Corpus
from ..corpus.folder_checks import (
    check_first_features,
    check_transform_folder,
    check_vocabulary,
    checked_phone_names,
    graph_compiler,
    has_known_pipeline,
    is_in_order,
)
from ..errors import KaldiMllrError, first_few
from ..io.enrolment_dir import EnrolmentDir
from ..io.exp_dir import ExpDir
from ..io.kaldi.pipeline import kaldi_pipe
from ..methods.options import SILENCE_WEIGHTS, Options
from ..search.decoder import check_graph
from .find_speakers import FindSpeakersOption, suggest_for_labels
from .outputs import check_room

log = logging.getLogger(__name__)

Answers = dict[str, str | list[str]]


@dataclass(frozen=True, kw_only=True)
class PlanOptions(TreeOption):
    """The scripts' options of the same names."""

    script: str = option(
        "decode", "Which kind of script asks.", ("decode", "enrol", "align", "train")
    )
    space: str | None = option(None, "The script's --space.", ("model", "feature", "both"))
    mllr_config: str | None = option(None, "The script's --mllr-config.")
    mllr_opts: str = option("", "The script's --mllr-opts.")
    transform_dir: str | None = option(None, "The script's --transform-dir.")
    data_dir: str | None = option(None, "The whole data folder.")
    out_dir: str | None = option(None, "Where the script writes, if it adapts the model.")
    lang_dir: str | None = option(None, "A lang folder that must fit the model.")
    graph_dir: str | None = option(None, "A graph that must fit the model.")
    si_dir: str | None = option(None, "The script's --si-dir.")
    si_alignments: str | None = option(None, "Rspecifier of its best paths, which must fit too.")
    alignment_model: str | None = FmllrOptions.same("alignment_model")
    adapt_model: str | None = FmllrOptions.same("adapt_model")
    final_model: str | None = option(None, "The script's --final-model.")
    fmllr_update_type: str = FmllrOptions.same("fmllr_update_type")
    descend: bool = PassOptions.same("descend")
    decoder: str = option("latgen", "The script's --decoder.", ("latgen", "regtree"))
    passes: int | None = PassOptions.same("passes")
    enrolled: str | None = option(None, "The script's --enrolled, unless it is only to be applied.")
    find_speakers: bool = FindSpeakersOption.same("find_speakers")
    keep_gmms: bool = option(True, "The script's --keep-gmms.")


# Without gmms.JOB, xforms.JOB is written too only while it is below this size a speaker.
_SMALL_BYTES = 420_000
_PLAINLY = "give --passes 1 --mllr-opts --cv-folds=1, and --si-dir with a folder of steps/decode.sh"


def _flags(values: dict[str, Any]) -> list[str]:
    return [f"--{k.replace('_', '-')}={v}" for k, v in values.items() if v is not None]


def _check_folders(exp: ExpDir, model: Model, corpus: Corpus | None, plan: PlanOptions) -> None:
    if plan.graph_dir:
        check_graph(plan.graph_dir, model)
    for folder in filter(None, (plan.graph_dir, plan.lang_dir)):
        checked_phone_names(Path(folder), exp)
    if corpus:
        if plan.transform_dir:
            check_transform_folder(plan.transform_dir, exp, corpus.spk2utt)
        if plan.script in ("enrol", "align") and plan.lang_dir:
            graph_compiler(exp)
            check_vocabulary(corpus.path / "text", Path(plan.lang_dir))
        check_first_features(corpus, exp)
    if plan.si_alignments:
        check_alignments(plan.si_alignments, model, f"the lattices of {plan.si_dir}")


def _adaptation(
    exp: ExpDir, plan: PlanOptions, known: dict[str, Any], user: dict[str, Any]
) -> tuple[OpenedModel, Answers]:
    wanted = plan.space or user.get("space")
    by_transforms = plan.decoder == "regtree" and wanted != "feature"
    values = known | {"fmllr_update_type": plan.fmllr_update_type} | user
    values["space"] = "feature" if wanted == "feature" else "model"
    values |= {"alignment_model": plan.alignment_model, "adapt_model": plan.adapt_model}
    values |= {"descend": True} if plan.descend else {}
    values |= {"cv_folds": 1} if by_transforms else {}
    values |= {"enrolled": plan.enrolled}
    values |= {"fmllr": True} if wanted == "both" else {}
    if plan.script == "decode" and wanted == "feature":
        # As in steps/decode_fmllr.sh, also for a method that by itself counts all frames alike.
        values["silence_weight"] = user.get("silence_weight", SILENCE_WEIGHTS["feature"])
    if plan.script == "align" and "for_training" in Options.pick(values).entry.specs:
        values.setdefault("for_training", True)
    model = OpenedModel(
        exp,
        Options.pick(values),
        plan.regtree,
        FmllrOptions.pick(values),
        transformed=bool(plan.transform_dir),
        in_passes=plan.script == "decode" and not by_transforms,
        final_model=plan.final_model,
    )
    if model.start and wanted == "model":
        raise KaldiMllrError(
            f"{exp.name} is a SAT model, which expects fMLLR features.\n"
            "Give --transform-dir, or choose a --space that estimates those transforms."
        )
    # A method's own wish for a feature transform does not change which files are written.
    space = wanted or ("both" if model.start else "model")
    passes, options = PassOptions.pick(values | {"passes": plan.passes}), model.options
    model.passes(passes)
    # The jobs get the model as a file, and so must be told what its folder added.
    first = model.start and (plan.alignment_model or str(exp.alignment_model_file))
    values |= {"prior": options.given.get("prior"), "fmllr": bool(model.fmllr)}
    values |= {"fmllr_prior": model.fmllr and model.fmllr.options.given.get("prior")}
    values |= {"alignment_model": first}
    final = values | {"fmllr": space == "both"}
    if space == "model":
        final |= {"fmllr_update_type": None, "fmllr_prior": None}
    if space != "feature" and passes.cv_folds > 1:
        final |= {"cross_validated": options.for_cross_validation().given.get("cross_validated")}
    limit = 2 if by_transforms and not (passes.passes or passes.descend) else passes.limit
    always_search = passes.descend or by_transforms
    if plan.script == "decode" and plan.out_dir:
        rescores = limit > 1 and not always_search
        others = ["rescoring with heavy-tailed densities"] if rescores else []
        if not plan.si_dir and not plan.enrolled:
            others.append("a narrow first pass")
        model.log_additions(passes, limit, others, _PLAINLY)
    dim = model.model.gmms.dim
    small = 4 * model.adapter.context.tree.num_classes * dim * (dim + 1) < _SMALL_BYTES
    tables = {
        "trans": space != "model",
        "xforms": space != "feature" and (plan.keep_gmms or small),
        "gmms": space != "feature" and plan.keep_gmms,
    }
    output = {name: user.get(name) for name in ("binary", "num_threads")}
    return model, {
        "space": space,
        "alignment_model": plan.alignment_model or first or model.name,
        "pass_options": _flags(values),
        "final_options": _flags(final),
        "final_tables": [name for name, is_written in tables.items() if is_written],
        "with_fmllr": str(bool(model.fmllr) or space == "feature").lower(),
        "is_large": str(is_large(model.model.gmms)).lower(),
        "by_transforms": str(by_transforms).lower(),
        "schedule_options": _flags(
            {"passes": limit, "always_search": always_search}
            | {"drafts": has_stand_in(model) or None}
        ),
        "model_options": _flags(options.given | output),
        "feature_options": _flags((model.fmllr or model.adapter).options.given | output),
    }


def answers(
    exp: ExpDir, part: str, silence: str, plan: PlanOptions, user: dict[str, Any]
) -> Answers:
    """``user`` has the values of the script's --mllr-config and --mllr-opts.

    Everything is checked before a missing regression tree is written.
    """
    known = exp.adapter_options() | {"silence_phones": silence}
    replies: Answers = {}
    if plan.script == "train":
        model = OpenedModel(
            exp, Options.of(known | {"method": "full"}), plan.regtree, transformed=True
        )
    else:
        model, replies = _adaptation(exp, plan, known, user)
    corpus = Corpus(plan.data_dir) if plan.data_dir else None
    _check_folders(exp, model.model, corpus, plan)
    if corpus and plan.script in ("decode", "align") and not plan.find_speakers:
        suggest_for_labels(corpus, "--find-speakers true")
    if corpus and plan.out_dir and "gmms" in replies.get("final_tables", ()):
        cure = "give --keep-gmms false" if plan.script == "decode" else 'use "kaldi-mllr enrol"'
        # Until speakers are found, each utterance stands for one.
        speakers = 1 if plan.find_speakers else len(corpus.spk2utt)
        check_room(plan.out_dir, model.model.gmms, speakers, cure)
    if corpus and plan.enrolled:
        store = EnrolmentDir(plan.enrolled, model.model.gmms)
        if strangers := [name for name in corpus.spk2utt if name not in store]:
            log.warning(
                "not enrolled in %s, so adapted to as usual: %s",
                plan.enrolled,
                first_few(strangers),
            )
        replies["has_strangers"] = str(bool(strangers)).lower()
    regtree = None if plan.script == "align" else model.tree_file or ""
    if regtree == "" and model.model is exp.model and os.access(exp.path, os.W_OK):
        regtree = exp.store_regtree(model.tree)
        log.info("Made %s, a default tree of %d base classes.", regtree, model.tree.num_classes)
    order = "ark,s,cs" if not corpus or is_in_order(corpus) else "ark"
    return {
        "plain_feats": f"{order}:{kaldi_pipe(exp.path, part)}",
        "order": order,
        "has_known_pipeline": str(has_known_pipeline(exp)).lower(),
        "silence": silence,
        "folder_options": _flags(known),
        **replies,
        "regtree": regtree or "",
    }
