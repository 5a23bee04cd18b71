"""``auto`` in model space: a transform under a prior, and what refines the model around it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...base.affine import unit_transform
from ...base.arrays import Array, RunSums, bounds_of, extend, slices
from ...gmm.model import Gmms
from ...gmm.stats import NEGLIGIBLE_COUNT, Stats
from ..adaptation import Adaptation, Transforms
from ..folds import FoldedSpeech, Folds
from ..held_out import HeldOut
from ..method import MethodInputs
from ..speech import SpeakerData
from .coordinates import StandardCoordinates
from .offset_prior import OffsetPrior, make_offset_prior
from .offsets import OffsetPosterior
from .prior import (
    HYPERPRIOR_COUNT,
    Strengths,
    TransformPosterior,
    TransformPrior,
    make_transform_prior,
    updated_strength,
)
from .refinement import Deviations, Offsets, Refinement
from .rounds import capped, next_round
from .trained_prior import Sums, speaker_sums

ROUNDS = 3
# Each decoding pass estimates again, so it does with fewer.
HELD_OUT_ROUNDS = 2
# ρ of eq. 5: the correlation of frames within one stay in a pdf.
FRAME_CORRELATION = 0.3
# Eq. 5a: the power of a frame's confidence that weights it.
CONFIDENCE_POWER = 2.0
# κ of eq. 5b: the frames that one pdf can count for, when next to no other was observed.
PDF_FRAMES = 8.0
# Eq. 19: the HMM states, or else the share of all, below which speech is about one word.
_ENOUGH_STATES, _ENOUGH_SHARE = 18, 0.3
# Of the regression that puts the offsets into each base class's transform.
_RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class _Round:
    """What one round estimates from ``stats``.

    ``change`` is W (dim, dim + 1), and ``seen`` is how the speech lies around the means
    that have been through it alone.
    """

    stats: Stats
    strengths: Strengths
    posterior: TransformPosterior
    change: Array
    seen: Deviations
    offsets: Offsets


class ModelSpaceAuto:
    """Estimates one speaker's means (eq. 2), variances (eq. 18) and weights when it is called.

    It holds what all speakers share: the model in standard coordinates, and the two priors. They
    are made when they are first needed, since a model is also opened merely to be checked.
    """

    def __init__(self, inputs: MethodInputs) -> None:
        self._context, self._min_count = inputs.context, inputs.values["mllr_min_count"]
        self._cross_validated, self._files = inputs.values["cross_validated"], inputs.files
        self._means = inputs.context.gmms.means.astype("f4", copy=False)

    @cached_property
    def _coordinates(self) -> StandardCoordinates:
        return StandardCoordinates.of(self._context)

    @cached_property
    def _scale(self) -> Array:
        return self._coordinates.scale.astype("f4")

    @cached_property
    def _points(self) -> Array:
        """Eq. 1: ξ (gaussians, dim + 1)."""
        return extend((self._means - self._coordinates.centre.astype("f4")) / self._scale)

    @cached_property
    def _pdf_points(self) -> Array:
        """The mean of ξ over each pdf."""
        gmms = self._context.gmms
        weighted = self._points * gmms.weights.astype("f4")[:, None]
        return RunSums(gmms.bounds)(weighted).astype(float)

    @cached_property
    def _prior(self) -> TransformPrior:
        return make_transform_prior(self._coordinates, self._files.lda, self._files.prior)

    @cached_property
    def _offset_prior(self) -> OffsetPrior:
        return make_offset_prior(self._context, self._pdf_points[:, :-1], self._files.prior)

    @cached_property
    def _refinement(self) -> Refinement:
        return Refinement(self._context, self._points[:, :-1])

    def __call__(self, speech: SpeakerData) -> Adaptation:
        if speech.frames < self._min_count:
            return self._context.identity("model")
        # Without utterances there is only an enrolment, whose words were checked when it was made.
        trusted = speech.supervised or self._cross_validated or not speech.utterances
        early, strengths = self._early_rounds(speech, ROUNDS - 1, trusted)
        stats = early.stats
        del early
        last = self._round(stats, strengths, trusted, last=True)
        result = self._result(last, self._transform_variances(last))
        return self._interpolated(result, last.stats) if speech.supervised else result

    def _interpolated(self, result: Adaptation, stats: Stats) -> Adaptation:
        """Eq. 19: one word cannot tell the voice from the way that this word is said."""
        context, gmms = self._context, self._context.gmms
        counts = np.bincount(gmms.pdf_of[stats.index], stats.count, gmms.num_pdfs)
        is_observed = context.state_counts(counts) >= 1
        enough = max(min(_ENOUGH_STATES, _ENOUGH_SHARE * len(is_observed)), 1)
        if (share := max(float(is_observed.sum()) / enough, 0.5)) >= 1:
            return result

        def part_way(old: Array, new: Array) -> Array:
            return (old + share * (new - old)).astype(new.dtype)

        assert result.refined is not None and result.transforms is not None
        refined = replace(
            result.refined,
            means=part_way(gmms.means, result.refined.means),
            variances=part_way(gmms.variances, result.refined.variances),
        )
        matrices = part_way(unit_transform(gmms.dim), result.transforms.matrices)
        return replace(
            result, transforms=replace(result.transforms, matrices=matrices), refined=refined
        )

    def held_out(self, speech: SpeakerData, folds: Folds) -> HeldOut:
        """The transform has too few parameters to learn single mistakes, so the folds share it."""
        if speech.frames < self._min_count:
            identity = self._context.identity("model")
            return HeldOut(identity, lambda *_: identity)
        speech, strengths = self._early_rounds(speech, HELD_OUT_ROUNDS - 1, trusted=True)
        folded, refinement = FoldedSpeech(speech, folds), self._refinement
        stats, parts = folded.whole.stats, folded.parts
        del speech, folded
        last = self._round(stats, strengths, trusted=True, last=True)
        variances, means = self._transform_variances(last), last.offsets.means
        whole = self._result(last, variances)
        transforms = whole.transforms

        def without(fold: int, pdfs: Array | None) -> Adaptation:
            # Only the Gaussians that the fold has seen are worked out again.
            part = parts[fold]
            rows = last.offsets.row_of[part.index]
            rest = Stats(part.index, last.stats.moments.take(rows, axis=0) - part.moments)
            seen = last.seen.updated(rows, refinement.deviations(rest, means))
            posterior = self._offset_posterior(seen, last.strengths)
            offsets = refinement.offsets(seen, posterior, means, trusted=True, last=True)
            return Adaptation(transforms, refined=refinement.final(seen, offsets, variances, pdfs))

        return HeldOut(whole, without)

    def from_stats(self, stats: Stats) -> Gmms:
        """From statistics alone, which were gathered with ``FRAME_CORRELATION``."""
        strengths = self._prior.start() | {"offsets": 1.0}
        for _ in range(ROUNDS - 1):
            strengths = self._round(stats, strengths, trusted=True, last=False).strengths
        last = self._round(stats, strengths, trusted=True, last=True)
        return self._refinement.final(last.seen, last.offsets, self._transform_variances(last))

    def sums(self, speech: SpeakerData) -> Sums:
        """What this speaker adds to a trained prior."""
        speech, strengths = self._early_rounds(speech, ROUNDS - 1, speech.supervised)
        last = self._round(speech.stats, strengths, speech.supervised, last=False)
        return speaker_sums(last.change, last.offsets.of_pdfs.values)

    def _early_rounds(
        self, speech: SpeakerData, count: int, trusted: bool
    ) -> tuple[SpeakerData, Strengths]:
        """The speech and the strengths as the last round takes them."""
        # Eq. 5 and 5a, which ``Batch`` applies.
        power = 0.0 if speech.supervised else CONFIDENCE_POWER
        speech = replace(speech, correlation=FRAME_CORRELATION, confidence_power=power)
        speech = capped(speech, PDF_FRAMES)
        strengths = self._prior.start() | {"offsets": 1.0}
        for done in range(1, count + 1):
            # With a large model, no round may keep the arrays of the one before.
            stats, speech = speech.stats, speech.with_adaptation(None)
            estimate = self._round(stats, strengths, trusted, last=False)
            adapted = Adaptation(refined=self._refinement.between_rounds(estimate.offsets))
            speech, strengths = next_round(speech, adapted, done), estimate.strengths
            del stats, estimate, adapted
        return speech, strengths

    def _offset_posterior(self, seen: Deviations, strengths: Strengths) -> OffsetPosterior:
        prior = self._offset_prior.scaled(strengths["offsets"])
        return OffsetPosterior(prior, self._context.gmms.pdf_of[seen.gaussians], seen.counts)

    def _round(self, stats: Stats, strengths: Strengths, trusted: bool, last: bool) -> _Round:
        refinement, is_seen = self._refinement, stats.count > NEGLIGIBLE_COUNT
        stats = stats if is_seen.all() else stats.take(is_seen)
        # Eq. 6 to 9: the offsets are integrated out.
        seen = refinement.deviations(stats, self._means)
        offset_posterior = self._offset_posterior(seen, strengths)
        ratios = self._scale / refinement.standard_deviations(stats.index)
        gram, target = offset_posterior.transform_equations(
            seen.residuals, self._points.take(stats.index, axis=0), ratios
        )
        # Eq. 10 to 12: the transform under the old strengths gives new ones, and is solved again.
        posterior = TransformPosterior(self._prior, strengths, gram)
        updated = posterior.updated_strengths(posterior.solve(target)[1])
        posterior = TransformPosterior(self._prior, updated, gram)
        change, _ = posterior.solve(target)
        means = self._points @ (change.T * self._coordinates.scale).astype("f4")
        means += self._means
        for rows in slices(len(ratios)):
            moved = means[stats.index[rows]] - self._means[stats.index[rows]]
            seen.residuals[rows] -= moved * ratios[rows] / self._scale
        del ratios
        # Eq. 13 to 15: the offsets, from what the transform leaves, and eq. 12 for them.
        offsets = refinement.offsets(seen, offset_posterior, means, trusted, last)
        _, squared_size, determined = offsets.of_pdfs
        updated["offsets"] = updated_strength(
            strengths["offsets"] * squared_size, determined, HYPERPRIOR_COUNT
        )
        return _Round(stats, updated, posterior, change, seen, offsets)

    def _transform_variances(self, last: _Round) -> Array:
        """s² T of eq. 18, (pdfs, dim)."""
        return last.posterior.variances(self._pdf_points) * self._scale**2

    def _result(self, last: _Round, transform_variances: Array) -> Adaptation:
        stats = last.stats
        refined = self._refinement.final(last.seen, last.offsets, transform_variances)
        gain = (stats.auxiliary(refined) - stats.auxiliary(self._context.gmms)) / stats.frames
        details = {"gain": gain, "strengths": last.strengths}
        return Adaptation(self._transforms(last), refined=refined, details=details)

    @cached_property
    def _class_regressions(self) -> list[tuple[Array, Array]]:
        """For each base class: its Gaussians, and what turns their sums into a transform."""
        context, regressions = self._context, []
        ridge = np.diag(np.append(np.full(context.gmms.dim, _RIDGE), [0]))
        order = np.argsort(context.classes, kind="stable")
        for members in np.split(order, bounds_of(context.tree.sizes)[1:-1]):
            points = self._points.take(members, axis=0).astype(float)
            weights = context.gmms.weights[members] + 1e-9
            gram = points.T * (weights / weights.sum()) @ points + ridge
            inverse = np.linalg.solve(gram, self._coordinates.to_standard) / weights.sum()
            regressions.append((members, inverse))
        return regressions

    def _transforms(self, last: _Round) -> Transforms:
        """What Kaldi's transforms can hold: W, plus each class's regression of the offsets."""

        def sums(gaussians: Array) -> Array:
            weights = self._context.gmms.weights[gaussians].astype("f4") + 1e-9
            moves = self._refinement.moves(last.offsets, gaussians)
            return moves.T * weights @ self._points.take(gaussians, axis=0)

        by_class = np.array(
            [
                sum(sums(members[rows]) for rows in slices(len(members))) @ inverse
                for members, inverse in self._class_regressions
            ]
        )
        return Transforms(
            self._coordinates.matrix(last.change) + by_class, np.arange(len(by_class))
        )
