"""A small stand-in for a large model, for searches whose scores are replaced afterwards.

Such a search must only keep the right words among its paths. The stand-in is adapted as the model
itself would be, so its cost does not depend on the model's size.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ..base.arrays import Array
from ..base.spool import Spool
from ..estimators.accumulators import Accumulators
from ..estimators.adaptation import Adaptation, Transforms
from ..estimators.utterance import Utterance
from ..gmm.make_regtree import make_tree
from ..gmm.merging import merged, merging_groups, moved_like
from ..gmm.model import Gmms, Model
from .fit.verifier import Verdict
from .model import OpenedModel
from .one_pass import PassAdapter
from .schedule import FoldOptions
from .scores import SpeakerScores
from .speaker_adapter import SpeakerAdapter

# The stand-in has this many Gaussians for each pdf, on average.
GAUSSIANS_PER_PDF = 8
# With fewer in all, scoring costs less than the search itself.
MIN_GAUSSIANS = 16_000
# A stand-in that is not this many times smaller is not worth its making.
MIN_SHRINKAGE = 1.5


def _size(gmms: Gmms) -> int:
    return max(GAUSSIANS_PER_PDF * gmms.num_pdfs, MIN_GAUSSIANS)


def is_large(gmms: Gmms) -> bool:
    return gmms.num_gaussians > MIN_SHRINKAGE * _size(gmms)


def has_stand_in(model: OpenedModel) -> bool:
    """A method that ties Gaussians by the user's tree has none, since that tree would not fit."""
    return model.options.entry.ignores_tree and is_large(model.model.gmms)


def shrunk(model: Model) -> tuple[Model, Array]:
    """The stand-in, and which of its Gaussians each of the model's has gone into."""
    groups = merging_groups(model.gmms, _size(model.gmms))
    return replace(model, gmms=merged(model.gmms, groups)), groups


class StandIn:
    """That of an opened model. It is made when it is first used.

    The adaptations that it takes and returns are of the model itself.
    """

    def __init__(self, model: OpenedModel, folds: FoldOptions | None = None) -> None:
        self._model, self._folds = model, folds or FoldOptions()
        self._exact = PassAdapter(model, folds)
        self._shrunk, self._small = cache(shrunk), WeakKeyDictionary[Gmms, Gmms]()

    def _merged(self, gmms: Gmms, model: Model) -> Gmms:
        """``gmms`` are those of ``model``, or adapted from them."""
        small, groups = self._shrunk(model)
        if gmms not in self._small:
            self._small[gmms] = small.gmms if gmms is model.gmms else merged(gmms, groups)
        return self._small[gmms]

    def gmms(self, adaptation: Adaptation | None) -> Gmms:
        """``OpenedModel.gmms``, made small if they are large."""
        gmms = self._model.gmms(adaptation)
        return self._merged(gmms, self._model.model) if is_large(gmms) else gmms

    def _adapter(self, adapter: SpeakerAdapter) -> SpeakerAdapter:
        model, _ = self._shrunk(adapter.context.model)
        tree, classes = make_tree(model, 1), np.zeros(model.gmms.num_gaussians, np.int64)
        context = replace(adapter.context, model=model, tree=tree, classes=classes)
        return SpeakerAdapter(replace(adapter.inputs, context=context), adapter.options)

    def _start(self, initial: Adaptation | None) -> Adaptation | None:
        if initial is None:
            return None
        if self._model.fmllr and initial.feature_transform is not None:
            return Adaptation(feature_transform=initial.feature_transform)
        context = (self._model.fmllr or self._model.adapter).context
        gmms = self._merged(initial.gmms(context.gmms, context.classes), context.model)
        return Adaptation(feature_transform=initial.feature_transform, refined=gmms)

    @cached_property
    def _passes(self) -> PassAdapter:
        model, small = self._model, copy.copy(self._model)
        small.model, small.start = self._shrunk(model.model)[0], self._start(model.start)
        small.adapter = self._adapter(model.adapter)
        small.fmllr = model.fmllr and self._adapter(model.fmllr)
        return PassAdapter(small, self._folds)

    def passes(self, accumulated: Accumulators | None, is_draft: bool) -> StandIn | PassAdapter:
        """This for a draft, and otherwise the model's own. Only it has any enrolment."""
        if is_draft and not accumulated and has_stand_in(self._model):
            return self
        return self._exact.with_enrolment(accumulated)

    def _transforms_alone(self, adaptation: Adaptation) -> Adaptation:
        if transforms := adaptation.transforms:
            classes = np.zeros(self._model.adapter.context.tree.num_classes, np.int64)
            transforms = Transforms(transforms.matrices, classes)
        return replace(adaptation, transforms=transforms, refined=None)

    def scores(
        self,
        utterances: Spool[Utterance],
        initial: Adaptation | None = None,
        number: int = 1,
        verdict: Verdict | None = None,
    ) -> tuple[Adaptation, SpeakerScores]:
        """As ``PassAdapter.scores``. The adaptation holds only transforms."""
        adaptation, scores = self._passes.scores(utterances, self._start(initial), number, verdict)
        return self._transforms_alone(adaptation), scores

    def adapt(
        self,
        utterances: Spool[Utterance],
        initial: Adaptation | None = None,
        number: int = 1,
        verdict: Verdict | None = None,
    ) -> Adaptation:
        """As ``PassAdapter.adapt``. Each of the model's Gaussians moves with its group."""
        adaptation = self._passes.adapt(utterances, self._start(initial), number, verdict)
        if adaptation.refined is None:
            return self._transforms_alone(adaptation)
        small, groups = self._shrunk(self._model.model)
        gmms = moved_like(self._model.model.gmms, groups, small.gmms, adaptation.refined)
        self._small[gmms] = adaptation.refined
        return replace(self._transforms_alone(adaptation), refined=gmms)
