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
from ..base.affine import unit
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
from ..methods.options import Options
from ..methods.registry import METHODS, Resources, structure_names
from ..regtree.build import check_phones, make_tree
from ..regtree.tree import RegressionTree
from ..speaker.adaptation import Adaptation, Transforms
from ..speaker.context import Setup
from ..speaker.data import Speech
from ..speaker.utterance import Utterance

log = logging.getLogger(__name__)
# With less there is hardly a whole phone to go by.
_AUTO_MIN_COUNT = 15.0
# Posteriors with more rival entries a frame than this come from lattices.
_RIVALS = 0.01


def _resources(setup: Setup, options: Options) -> Resources:
    names = [name for name in structure_names(options) if name.startswith("mask:")]
    masks = {name: read_mask(name.removeprefix("mask:"), setup.gmms.dim) for name in names}
    lda = load_matrix(options.lda_matrix) if options.lda_matrix else None
    if lda is not None and (len(lda) != setup.gmms.dim or not np.isfinite(lda).all()):
        raise KaldiMllrError(
            f"{options.lda_matrix} does not make the model's {setup.gmms.dim} dimensions.\n"
            "Give the final.mat that lies beside the model."
        )
    learned = read_prior(options.prior, setup, options.space) if options.prior else None
    return Resources(masks, lda, learned)


class Engine:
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
        weight = options.silence_weight
        if weight is None:
            weight = 0.01 if options.space == "feature" and options.method != "full" else 1.0
        classes = self.tree.classes_of(self.model.gmms, name)
        self.setup = Setup(self.model, self.tree, classes, silence, weight)
        fuzzy = None
        if options.fuzzy_weights:
            fuzzy, structure = read_fuzzy_weights(
                options.fuzzy_weights, self.setup, options.structure
            )
            options = replace(options, structure=structure)
        self.options = options
        self.resources = replace(_resources(self.setup, options), fuzzy=fuzzy)
        self._method = METHODS[options.method](self.setup, options, self.resources)

    @classmethod
    def for_folder(
        cls, exp: ExpDir, tree: RegressionTree | FileName | None, options: Options
    ) -> Engine:
        """With the folder's silence phones, LDA matrix and ``regtree`` where none are given."""
        known = {k: v for k, v in exp.adapter_options().items() if getattr(options, k) is None}
        if tree is None and (exp.path / "regtree").exists():
            tree = plain(exp.path / "regtree")
        return cls(exp.model, tree, replace(options, **known))

    def gmms(self, adaptation: Adaptation) -> Gmms:
        return adaptation.gmms(self.model.gmms, self.setup.classes)

    def identity(self) -> Adaptation:
        dim = self.model.gmms.dim
        if self.options.space == "feature":
            return Adaptation(feature_transform=unit(dim))
        return Adaptation(Transforms.identity(dim, self.tree.num_classes))

    def _estimate(self, speech: Speech) -> Adaptation:
        least = self.options.mllr_min_count
        if self.options.method != "auto":
            least = 0
        if speech.frames < max(_AUTO_MIN_COUNT if least is None else least, 1e-3):
            return self.identity()
        try:
            with np.errstate(all="ignore"):
                adaptation = self._method(speech)
        except (np.linalg.LinAlgError, ZeroDivisionError, OverflowError):
            return self.identity().noting(failed=True)
        if not adaptation.within(limits.MAGNITUDE):
            return self.identity().noting(failed=True)
        return adaptation

    def speech(self, utterances: Spool[Utterance], initial: Adaptation | None = None) -> Speech:
        supervised = self.options.supervised
        if supervised is None:
            counts = [(u.posteriors.rivals, u.posteriors.num_frames) for u in utterances]
            supervised = sum(rivals - _RIVALS * frames for rivals, frames in counts) <= 0
        hard = self.options.criterion == "least-squares"
        return Speech(self.setup, utterances, initial, hard, supervised)

    def adapt(self, utterances: Spool[Utterance], initial: Adaptation | None = None) -> Adaptation:
        """``initial`` decides the Gaussians' first shares; the result does not build on it."""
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
        adaptation = self.identity()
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
