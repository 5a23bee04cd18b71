"""What one decoding pass does for a speaker: a feature transform, the model on top, and scores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..acoustic.likelihood import PdfScorer
from ..acoustic.model import Model
from ..base.option import OptionGroup, option
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..io.exp_dir import ExpDir
from ..io.files import FileName
from ..io.kaldi.model import read_model
from ..methods.options import Options
from ..methods.registry import METHODS
from ..regtree.build import make_tree
from ..speaker.adaptation import Adaptation
from ..speaker.folds import Folds
from ..speaker.scores import SpeakerScores
from ..speaker.utterance import Utterance
from .estimator import SpeakerAdapter
from .folder_defaults import folder_prior

# What each --fmllr-update-type of steps/decode_fmllr.sh is in our options.
UPDATE_TYPES: Mapping[str, dict[str, str]] = {
    "full": {},
    "diag": {"method": "structured", "structure": "diagonal"},
    "offset": {"method": "structured", "structure": "bias"},
    "none": {"iterations": "0"},
}


@dataclass(frozen=True, kw_only=True)
class FoldOptions(OptionGroup):
    """How a speaker's speech is divided and adapted to in each pass."""

    cv_folds: int = option(
        16,
        "Without transcripts: the most folds. Each is decoded with a model adapted on the others. "
        "With 1, all speech is decoded with one model, adapted on all of it.",
        least=1,
        most=1000,
    )
    descend: bool = option(False, "Without transcripts: go one level down the tree in each pass.")


def fmllr_options(options: Options, update_type: str = "full", prior: str | None = None) -> Options:
    """The options of the feature transform that goes with these, which may be of either space."""
    given, specs = options.given, Options.specs()
    if options.space == "model":
        given = {k: v for k, v in given.items() if not specs[k].metadata.get("model_only")}
        given.pop("prior", None)
    chosen = UPDATE_TYPES[update_type]
    method = chosen.get("method", options.method)
    if method != options.method or "feature" not in METHODS[method].spaces:
        given = {k: v for k, v in given.items() if k != "method" and k not in options.method_values}
    found = Options.of(given | chosen | {"space": "feature"})
    return found.updated(prior=prior) if prior and "prior" in found.entry.specs else found


def fmllr_adapter(model: Model | FileName, options: Options) -> SpeakerAdapter:
    """A feature transform needs no regression tree, so none is read or built."""
    loaded = model if isinstance(model, Model) else read_model(model)
    return SpeakerAdapter(loaded, make_tree(loaded, 1), options)


def fmllr_beneath(
    model: Model, options: Options, exp: ExpDir | None, is_needed: bool = False
) -> SpeakerAdapter | None:
    """What estimates the feature transform that these options work on top of, if their method
    asks for one or the model needs one. It has the prior that lies in ``exp``."""
    if options.space != "model" or not (is_needed or options.entry.features_first):
        return None
    prior = folder_prior(exp, model.gmms, options, "feature") if exp else None
    return fmllr_adapter(model, fmllr_options(options, prior=prior))


def descent(options: Options, number: int) -> Options:
    """The options of pass ``number`` under ``--descend``."""
    if "tying" not in options.values or options.space == "feature":
        raise KaldiMllrError(
            "--descend ties by level, which auto and feature space do not.\n"
            "Name a method, such as --method=structured, and use model space."
        )
    # Level 1 only sets silence apart, which would leave the words the same and end it.
    return options.updated(tying="fixed", level=0 if number <= 1 else number)


class PassAdapter:
    """Adapts in ``adapter``'s space, on top of a feature transform from any ``fmllr``."""

    def __init__(
        self, adapter: SpeakerAdapter, fmllr: SpeakerAdapter | None, options: FoldOptions
    ) -> None:
        self.adapter, self.fmllr, self._options = adapter, fmllr, options
        self._variants: dict[str, SpeakerAdapter] = {repr(adapter.options): adapter}
        self._adapter_of(1, None)

    def _adapter_of(self, number: int, initial: Adaptation | None) -> SpeakerAdapter:
        options = self.adapter.options
        if self._options.descend:
            options = descent(options, number)
        if number > 1 and not (initial or self.fmllr) and options.iterations == "1":
            # No earlier model is at hand to share the frames among Gaussians: estimate one.
            options = options.updated(iterations="2")
        if (name := repr(options)) not in self._variants:
            self._variants[name] = SpeakerAdapter(self.adapter.model, self.adapter.tree, options)
        return self._variants[name]

    def _in_features(
        self, utterances: Spool[Utterance], initial: Adaptation | None
    ) -> tuple[Spool[Utterance], Adaptation | None, Adaptation]:
        """The utterances and the start for the model, and the feature transform, if any."""
        if self.fmllr is None:
            return utterances, initial, Adaptation()
        if initial and initial.feature_transform is not None:
            initial = Adaptation(feature_transform=initial.feature_transform)
        found = self.fmllr.adapt(utterances, initial)
        moved = Spool(replace(u, features=found.features(u.features)) for u in utterances)
        return moved, None, found

    @staticmethod
    def _joined(adaptation: Adaptation, fmllr: Adaptation) -> Adaptation:
        if fmllr.feature_transform is None:
            return adaptation
        details: dict[str, Any] = {
            "adapted": adaptation.details["adapted"] or fmllr.details["adapted"],
            "fmllr_gain": fmllr.details["gain"],
        }
        return replace(adaptation, feature_transform=fmllr.feature_transform).with_details(
            **details
        )

    def adapt(
        self, utterances: Spool[Utterance], initial: Adaptation | None = None, number: int = 1
    ) -> Adaptation:
        """From all the speech, in pass ``number``. ``initial`` is an earlier pass's result."""
        adapter = self._adapter_of(number, initial)
        utterances, initial, fmllr = self._in_features(utterances, initial)
        return self._joined(adapter.adapt(utterances, initial), fmllr)

    def scores(
        self, utterances: Spool[Utterance], initial: Adaptation | None = None, number: int = 1
    ) -> tuple[Adaptation, SpeakerScores]:
        """The same, with scores under which no stretch of speech has taught its own model.

        A feature transform has too few parameters to learn single mistakes, so folds share it.
        """
        adapter = self._adapter_of(number, initial)
        if self._options.cv_folds == 1 or adapter.options.space == "feature":
            whole = self.adapt(utterances, initial, number)
            return whole, SpeakerScores.of(adapter.gmms(whole), whole.feature_transform)
        utterances, initial, fmllr = self._in_features(utterances, initial)
        speech = adapter.speech(utterances, initial)
        folds = Folds.of(speech, self._options.cv_folds)
        found = adapter.held_out(speech, folds)
        whole = self._joined(next(found), fmllr).with_details(folds=folds.count)
        scorers = [PdfScorer(adapter.gmms(each)) for each in found]
        return whole, SpeakerScores(scorers, folds, fmllr.feature_transform)
