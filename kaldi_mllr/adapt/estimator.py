"""From options and the files they name to one speaker's adaptation."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import numpy as np

from ..acoustic.model import Gmms, Model
from ..base import limits
from ..base.option import number_list
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..io.exp_dir import ExpDir, folder_silence
from ..io.files import FileName
from ..io.kaldi.matrix import load_matrix
from ..io.kaldi.model import read_model
from ..io.kaldi.regtree import read_tree
from ..io.masks import read_mask
from ..io.trained import read_fuzzy_weights, read_prior
from ..methods.held_out import SharesWork, held_out
from ..methods.iteration import choose_iterations, held_out_gains, iterates
from ..methods.method import MethodFiles, MethodInputs
from ..methods.options import Options
from ..methods.structures import structure_names
from ..regtree.build import check_phones, make_tree
from ..regtree.tree import RegressionTree
from ..speaker.adaptation import Adaptation
from ..speaker.context import ModelContext
from ..speaker.data import SpeakerData
from ..speaker.folds import Folds
from ..speaker.utterance import Utterance
from .folder_defaults import folder_tree, with_folder_settings
from .guards import FitCheck, check_coverage

log = logging.getLogger(__name__)
# Posteriors with more competing entries a frame than this come from lattices.
_LATTICE_ENTRIES = 0.01
# A generator of folds that has failed once stops.
_NUMERICAL_ERRORS = (np.linalg.LinAlgError, ZeroDivisionError, OverflowError, StopIteration)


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
        if not silence and not isinstance(model, Model):
            silence = folder_silence(Path(model).parent)
        if options.silence_phones is not None:
            silence = number_list(options.silence_phones, "silence-phones", "1:2:3")
            check_phones(self.model, silence)
        elif not silence and options.silence_weight not in (None, 1):
            raise KaldiMllrError(
                f"cannot tell which phones of {self.model_name} are silence.\n"
                "Give --silence-phones with --silence-weight."
            )
        elif not silence:
            log.warning(
                "the silence phones of %s are unknown, so silence counts as speech; "
                "give --silence-phones",
                self.model_name,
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
        self._fits = FitCheck(self.inputs)

    @classmethod
    def for_folder(
        cls, exp: ExpDir, tree: RegressionTree | FileName | None, options: Options
    ) -> SpeakerAdapter:
        """With the folder's silence phones, LDA matrix and ``regtree`` where none are given."""
        return cls(exp.model, tree or folder_tree(exp), with_folder_settings(exp, options))

    def gmms(self, adaptation: Adaptation) -> Gmms:
        return adaptation.gmms(self.model.gmms, self.context.classes)

    def _guarded(self, estimate: Callable[[], Adaptation]) -> Adaptation:
        """The estimate, or the unit transform if the arithmetic breaks down."""
        with contextlib.suppress(*_NUMERICAL_ERRORS), np.errstate(all="ignore"):
            if (adaptation := estimate()).within(limits.MAGNITUDE):
                return adaptation
        return self.context.identity(self.options.space).with_details(failed=True)

    def _estimate(self, speech: SpeakerData) -> Adaptation:
        if speech.frames < 1e-3:
            return self.context.identity(self.options.space)
        return self._guarded(lambda: self._method(speech))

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

    def _num_iterations(self, speech: SpeakerData) -> tuple[int, dict[str, Any]]:
        """How many to make, and the details of that choice."""
        options = self.options
        if options.iterations != "auto":
            return int(options.iterations), {}
        if not speech.frames:
            return 0, {}
        gains = held_out_gains(self._estimate, speech, options.max_iterations, options.folds)
        notes = {"held_out_gains": [gain / speech.frames for gain in gains]}
        return choose_iterations(gains, speech.frames), notes

    def _iterate(self, speech: SpeakerData, count: int) -> Adaptation:
        if not count:
            return self.context.identity(self.options.space)
        return next(islice(iterates(self._estimate, speech), count - 1, None))

    def _described(
        self, adaptation: Adaptation, speech: SpeakerData, count: int, notes: dict[str, Any]
    ) -> Adaptation:
        summary = {
            "method": self.options.method,
            "space": self.options.space,
            "supervised": speech.supervised,
            "utterances": len(speech.utterances),
            "frames": speech.frames,
            "iterations": count,
            "adapted": not adaptation.is_identity,
            "gain": 0.0,
        }
        return replace(adaptation, details=summary | notes | adaptation.details)

    def adapt(
        self, utterances: Spool[Utterance], initial: Adaptation | None = None, quick: bool = False
    ) -> Adaptation:
        """``initial`` decides the first Gaussian posteriors; the result does not build on it."""
        speech = replace(self.speech(utterances, initial), quick=quick)
        fits, backs_off = self._fits(speech), self.options.entry.backs_off
        count, notes = self._num_iterations(speech) if fits or not backs_off else (0, {})
        adaptation = self._iterate(speech, count)
        if not backs_off and not adaptation.is_identity:
            check_coverage(speech, adaptation)
        return self._described(adaptation, speech, count, notes | ({} if fits else {"fits": False}))

    def held_out(self, speech: SpeakerData, folds: Folds) -> Iterator[Adaptation]:
        """The adaptation from all the speech, and then that without each fold in turn."""
        self._fits(speech)
        (count, notes), last = self._num_iterations(speech), speech
        if count > 1:
            last = speech.with_adaptation(self._iterate(speech, count - 1)).realigned()
        found: Iterator[Adaptation] = repeat(self.context.identity(self.options.space))
        if count and speech.frames >= 1e-3:
            found = held_out(self._estimate, last, folds)
            if isinstance(self._method, SharesWork):
                found = self._method.held_out(last, folds)
        for _ in range(1 + folds.count):
            yield self._described(self._guarded(lambda: next(found)), speech, count, notes)
