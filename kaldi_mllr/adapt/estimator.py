"""From options and the files they name to one speaker's adaptation."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ..acoustic.model import Gmms, Model
from ..base import limits
from ..base.option import number_list
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..io.files import FileName, plain
from ..io.masks import read_mask
from ..io.matrix import load_matrix
from ..io.model import read_model
from ..io.recipe import ExpDir
from ..io.regtree import read_tree
from ..io.trained import read_fuzzy_weights, read_prior
from ..methods.iteration import choose_iterations, held_out_gains, iterates
from ..methods.method import MethodFiles, MethodInputs
from ..methods.options import Options
from ..methods.structures import structure_names
from ..regtree.build import check_phones, make_tree
from ..regtree.tree import RegressionTree
from ..speaker.adaptation import Adaptation
from ..speaker.context import ModelContext
from ..speaker.data import SpeakerData
from ..speaker.utterance import Utterance
from .folder_defaults import with_folder_settings

log = logging.getLogger(__name__)
# Posteriors with more competing entries a frame than this come from lattices.
_LATTICE_ENTRIES = 0.01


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
    return MethodInputs(context, values, MethodFiles(masks, lda, prior, fuzzy))


class SpeakerAdapter:
    """One model, tree and set of options, ready for any number of speakers."""

    def __init__(
        self, model: Model | FileName, tree: RegressionTree | FileName | None, options: Options
    ) -> None:
        for flag in options.idle():
            log.warning("--%s has no effect with these options", flag)
        self.model_name = "the model" if isinstance(model, Model) else os.fspath(model)
        self.model = model if isinstance(model, Model) else read_model(model)
        silence = self.model.transitions.likely_silence
        if options.silence_phones is not None:
            silence = number_list(options.silence_phones, "silence-phones", "1:2:3")
            check_phones(self.model, silence)
        elif not silence and options.silence_weight not in (None, 1):
            raise KaldiMllrError(
                f"cannot tell which phones of {self.model_name} are silence.\n"
                "Give --silence-phones with --silence-weight."
            )
        if tree is None:
            tree = make_tree(self.model, silence_phones=silence)
        name = "the regression tree" if isinstance(tree, RegressionTree) else os.fspath(tree)
        self.tree = tree if isinstance(tree, RegressionTree) else read_tree(tree)
        classes = self.tree.classes_of(self.model.gmms, name)
        weight = options.values["silence_weight"]
        self.options = options
        self.context = ModelContext(self.model, self.tree, classes, silence, weight)
        self.inputs = _method_inputs(self.context, options)
        self._method = options.entry.spaces[options.space](self.inputs)

    @classmethod
    def for_folder(
        cls, exp: ExpDir, tree: RegressionTree | FileName | None, options: Options
    ) -> SpeakerAdapter:
        """With the folder's silence phones, LDA matrix and ``regtree`` where none are given."""
        if tree is None and (exp.path / "regtree").exists():
            tree = plain(exp.path / "regtree")
        return cls(exp.model, tree, with_folder_settings(exp, options))

    def gmms(self, adaptation: Adaptation) -> Gmms:
        return adaptation.gmms(self.model.gmms, self.context.classes)

    def _estimate(self, speech: SpeakerData) -> Adaptation:
        if speech.frames < 1e-3:
            return self.context.identity(self.options.space)
        try:
            with np.errstate(all="ignore"):
                adaptation = self._method(speech)
        except (np.linalg.LinAlgError, ZeroDivisionError, OverflowError):
            return self.context.identity(self.options.space).with_details(failed=True)
        if not adaptation.within(limits.MAGNITUDE):
            return self.context.identity(self.options.space).with_details(failed=True)
        return adaptation

    def speech(
        self, utterances: Spool[Utterance], initial: Adaptation | None = None
    ) -> SpeakerData:
        """The utterances as the method takes them."""
        supervised = self.options.supervised
        if supervised is None:
            counts = [(u.posteriors.num_competing, u.posteriors.num_frames) for u in utterances]
            supervised = (
                sum(competing - _LATTICE_ENTRIES * frames for competing, frames in counts) <= 0
            )
        hard = self.inputs.values.get("criterion") == "least-squares"
        return SpeakerData(self.context, utterances, initial, hard, supervised)

    def adapt(self, utterances: Spool[Utterance], initial: Adaptation | None = None) -> Adaptation:
        """``initial`` decides the first Gaussian posteriors; the result does not build on it."""
        options, speech = self.options, self.speech(utterances, initial)
        notes: dict[str, Any] = {}
        if options.iterations != "auto":
            count = int(options.iterations)
        elif speech.frames:
            gains = held_out_gains(self._estimate, speech, options.max_iterations, options.folds)
            count = choose_iterations(gains, speech.frames)
            notes["held_out_gains"] = [gain / speech.frames for gain in gains]
        else:
            count = 0
        adaptation = self.context.identity(self.options.space)
        if count:
            adaptation = next(islice(iterates(self._estimate, speech), count - 1, None))
        summary = {
            "method": options.method,
            "space": options.space,
            "supervised": speech.supervised,
            "utterances": len(utterances),
            "frames": speech.frames,
            "iterations": count,
            "adapted": not adaptation.is_identity,
            "gain": 0.0,
        }
        return replace(adaptation, details=summary | notes | adaptation.details)
