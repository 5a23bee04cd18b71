"""The one place where a model is opened for adapting."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..base.options import OptionGroup, number_list, option
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from ..estimators.context import ModelContext
from ..estimators.method import MethodFiles, MethodInputs
from ..estimators.options import SILENCE_WEIGHTS, Options, is_user_method
from ..estimators.structures import structure_names
from ..estimators.user_method import name_of
from ..gmm.make_regtree import check_phones, make_tree
from ..gmm.model import Gmms, Model
from ..gmm.regtree import RegressionTree
from ..kaldi.checks import check_same_shape
from ..kaldi.files import FileName, plain
from ..kaldi.folders.exp_dir import ExpDir, folder_silence
from ..kaldi.masks import read_mask
from ..kaldi.matrix import load_matrix
from ..kaldi.model import read_model
from ..kaldi.regtree import read_tree
from .schedule import FoldOptions
from .scores import SpeakerScores
from .speaker_adapter import SpeakerAdapter
from .stored.trained import is_prior_for, read_fuzzy_weights, read_prior
from .user_function import load_function

log = logging.getLogger(__name__)
Source = ExpDir | Model | FileName
Tree = RegressionTree | FileName | None
# What each --fmllr-update-type of steps/decode_fmllr.sh is in our options.
_UPDATE_TYPES: Mapping[str, dict[str, Any]] = {
    "full": {},
    "diag": {"method": "structured", "structure": "diagonal"},
    "offset": {"method": "structured", "structure": "bias"},
    "none": {"iterations": "0"},
}


@dataclass(frozen=True, kw_only=True)
class TreeOption(OptionGroup):
    regtree: str | None = option(
        None, "The regression tree. By default that of the model's folder, or a new one."
    )


@dataclass(frozen=True, kw_only=True)
class FmllrOptions(OptionGroup):
    """The feature transform: alone in feature space, or beneath the adapted model."""

    fmllr: bool | None = option(
        None, "In model space: estimate a feature transform first. By default true for auto."
    )
    fmllr_update_type: str = option("full", "As for gmm-est-fmllr.", _UPDATE_TYPES)
    fmllr_prior: str | None = option(None, "A feature-space prior for that transform.")
    adapt_model: str | None = option(None, "The model for feature transforms. By default <model>.")
    alignment_model: str | None = option(
        None,
        "For a SAT model without --initial: final.alimdl, which fits the features as they are.",
    )


def silence_phones(model: Model, listed: str | None, name: FileName | None) -> tuple[int, ...]:
    """Those ``listed``, or else those that the model, or the folder of its file, suggests."""
    if listed is not None:
        check_phones(model, phones := number_list(listed, "silence-phones", "1:2:3"))
        return phones
    phones = model.transitions.likely_silence or (folder_silence(Path(name).parent) if name else ())
    if not phones:
        log.warning(
            "the silence phones of %s are unknown, so silence counts as speech; "
            "give --silence-phones",
            name or "the model",
        )
    return phones


def _feature_options(options: Options, update_type: str) -> Options:
    """Those of the feature transform that goes with these, which may be of either space."""
    given, specs, chosen = options.given, Options.specs(), _UPDATE_TYPES[update_type]
    if options.space == "model":
        own = options.method if "feature" in options.entry.spaces else "auto"
        chosen = {"method": given.pop("fmllr_method", own)} | chosen
        of_model = {"prior", "cross_validated"} | {
            name for name, spec in specs.items() if spec.metadata.get("model_only")
        }
        if chosen["method"] != options.method:
            of_model.add("mllr_min_count")
        given = {k: v for k, v in given.items() if k not in of_model}
        given.setdefault("silence_weight", SILENCE_WEIGHTS["feature"])
    if chosen.get("method", options.method) != options.method:
        given = {k: v for k, v in given.items() if k not in options.method_values}
    return Options.of(given | chosen | {"space": "feature"})


def _method_inputs(context: ModelContext, options: Options) -> MethodInputs:
    """Reads the files that the options name."""
    dim, values, fuzzy = context.gmms.dim, options.values, None
    if values.get("fuzzy_weights"):
        given = options.given.get("structure")
        fuzzy, values["structure"] = read_fuzzy_weights(values["fuzzy_weights"], context, given)
    names = [name for name in structure_names(values) if name.startswith("mask:")]
    masks = {name: read_mask(name.removeprefix("mask:"), dim) for name in names}
    lda = load_matrix(values["lda_matrix"]) if values["lda_matrix"] else None
    if lda is not None and (len(lda) != dim or not np.isfinite(lda).all()):
        raise KaldiMllrError(
            f"{values['lda_matrix']} does not make the model's {dim} dimensions.\n"
            "Give the final.mat that lies beside the model."
        )
    prior = read_prior(values["prior"], context, values["space"]) if values.get("prior") else None
    function = method if callable(method := options.method) else None
    if isinstance(method, str) and is_user_method(method):
        function = load_function(method)
    return MethodInputs(context, values, MethodFiles(masks, lda, prior, fuzzy, function))


class OpenedModel:
    """A model with its silence phones, tree, priors and SAT start, ready for any speakers.

    A folder supplies those that are not given. ``adapter`` works in the options' space, on top of
    any ``fmllr``. That is there for a SAT model, unless the features come ``transformed``, and
    for work ``in_passes`` if the method wants it. ``start`` holds the GMMs for speech that has not
    been adapted to, if they are others, and ``start_file`` names the model for such speech.
    """

    def __init__(
        self,
        source: Source,
        options: Options,
        tree: Tree = None,
        fmllr: FmllrOptions = FmllrOptions(),
        *,
        transformed: bool = False,
        in_passes: bool = False,
    ) -> None:
        self.exp = exp = source if isinstance(source, ExpDir) else None
        if isinstance(source, ExpDir):
            options = Options.of(source.adapter_options() | options.given)
            source = source.model_file
        file = None if isinstance(source, Model) else os.fspath(source)
        self.name, self._tree = file or "the model", tree
        self.model = source if isinstance(source, Model) else self._read(source)
        self.silence = silence_phones(self.model, options.silence_phones, file)
        weighted = options.silence_weight not in (None, 1)
        if weighted and not self.silence and options.silence_phones is None:
            raise KaldiMllrError(
                f"cannot tell which phones of {self.name} are silence.\n"
                "Give --silence-phones with --silence-weight."
            )
        first = fmllr.alignment_model or (exp and exp.alignment_model_file)
        if transformed or (first and exp and exp.is_model_file(first)):
            first = None
        wanted = (
            (in_passes and options.entry.features_first) if fmllr.fmllr is None else fmllr.fmllr
        )
        self.fmllr = None
        if options.space == "feature":
            self.adapter = self._feature_adapter(options, fmllr)
        else:
            self.adapter = self._adapter(
                self.model, self.tree, self._with_prior(options, self.model)
            )
            if wanted or (first and exp):
                self.fmllr = self._feature_adapter(options, fmllr)
            elif options.fmllr_method or fmllr.fmllr_update_type not in ("full", "none"):
                flag = "method" if options.fmllr_method else "update-type"
                log.warning("--fmllr-%s has no effect without a feature transform", flag)
        self.options = self.adapter.options
        self.start, self.start_file = None, os.fspath(first or self.name)
        if first:
            gmms = (self.fmllr or self.adapter).context.gmms
            self.start = Adaptation(
                refined=check_same_shape(read_model(first).gmms, gmms, str(first))
            )

    def _read(self, name: FileName) -> Model:
        return self.exp.model if self.exp and self.exp.is_model_file(name) else read_model(name)

    @cached_property
    def tree_file(self) -> str | None:
        """None for a tree that is not stored."""
        if self._tree is None:
            return self.exp.regtree_file() if self.exp else None
        return None if isinstance(self._tree, RegressionTree) else os.fspath(self._tree)

    @cached_property
    def tree(self) -> RegressionTree:
        """A method that works in feature space does not ask for it, so none is read or built."""
        if isinstance(self._tree, RegressionTree):
            return self._tree
        if self.tree_file is None:
            return make_tree(self.model, silence_phones=self.silence)
        if self._tree is None:
            log.info("Using the regression tree %s.", self.tree_file)
        (tree := read_tree(self.tree_file)).classes_of(self.model.gmms, self.tree_file)
        return tree

    def _with_prior(self, options: Options, model: Model) -> Options:
        """With the one beside the model, if the method takes one and the options name none."""
        exp = self.exp
        if not exp or "prior" not in options.entry.specs or "prior" in options.given:
            return options
        if not (path := exp.prior_file(options.space)).exists():
            return options
        if not is_prior_for(plain(path), model.gmms):
            log.warning("%s was trained for another model, and is left out", path)
            return options
        log.info("Using the prior %s.", path)
        return options.updated(prior=plain(path))

    def _adapter(self, model: Model, tree: RegressionTree, options: Options) -> SpeakerAdapter:
        for flag in options.idle():
            log.warning("--%s has no effect with these options", flag)
        classes, weight = tree.classes_of(model.gmms), options.values["silence_weight"]
        context = ModelContext(model, tree, classes, self.silence, weight)
        return SpeakerAdapter(_method_inputs(context, options), options)

    def _feature_adapter(self, options: Options, fmllr: FmllrOptions) -> SpeakerAdapter:
        model = self._read(fmllr.adapt_model) if fmllr.adapt_model else self.model
        if len({(side.gmms.num_pdfs, side.gmms.dim) for side in (model, self.model)}) > 1:
            raise KaldiMllrError(
                f"{fmllr.adapt_model} has other pdfs or dimensions than the final model.\n"
                "Give models that were trained with one tree."
            )
        chosen = _feature_options(options, fmllr.fmllr_update_type)
        if fmllr.fmllr_prior and "prior" in chosen.entry.specs:
            chosen = chosen.updated(prior=fmllr.fmllr_prior)
        elif "prior" in options.entry.specs and options.given.get("prior") != "":
            chosen = self._with_prior(chosen, model)
        if not chosen.is_predictive:
            return self._adapter(model, make_tree(model, 1), chosen)
        own_tree = model is not self.model and make_tree(model, silence_phones=self.silence)
        return self._adapter(model, own_tree or self.tree, chosen)

    def gmms(self, adaptation: Adaptation | None) -> Gmms:
        """Those to decode with; for None, before any adapting."""
        adaptation = adaptation or self.start or Adaptation()
        return adaptation.gmms(self.model.gmms, self.adapter.context.classes)

    def scores(self, adaptation: Adaptation | None) -> SpeakerScores:
        """Those of all of a speaker's speech under one adaptation; for None, before any."""
        if adaptation is None:
            return self._unadapted_scores
        return SpeakerScores.of(self.gmms(adaptation), adaptation.feature_transform)

    @cached_property
    def _unadapted_scores(self) -> SpeakerScores:
        return SpeakerScores.of(self.gmms(None))

    def log_additions(self, folds: FoldOptions, passes: int, others: list[str], cure: str) -> None:
        """A method that was named must not get the credit for what decoding does around it."""
        is_folded = folds.cv_folds > 1 and self.options.space == "model"
        additions = {
            f"up to {passes} passes": passes > 1,
            f"cross-validation in up to {folds.cv_folds} folds": is_folded,
            "a feature transform beneath it": bool(self.fmllr),
        }
        added = [name for name, is_added in additions.items() if is_added] + others
        if added and "method" in self.options.given:
            name = name_of(self.options.method)
            log.info(
                "Added to the method %s: %s. To run it plainly, %s.", name, "; ".join(added), cure
            )
