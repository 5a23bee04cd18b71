"""``auto`` in model space: a transform under a prior, offsets around it, and variances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...acoustic.model import Gmms
from ...acoustic.stats import Stats
from ...base.arrays import Array, bounds_of, extend, group_sum, run_bounds
from ...speaker.adaptation import Adaptation, Transforms
from ...speaker.data import SpeakerData
from ..method import MethodInputs
from .coordinates import StandardCoordinates
from .offset_prior import make_offset_prior
from .offsets import OffsetPosterior
from .prior import (
    HYPERPRIOR_COUNT,
    Strengths,
    TransformPosterior,
    make_transform_prior,
    updated_strength,
)
from .rounds import next_round
from .trained_prior import Sums, speaker_sums

ROUNDS = 3
# ρ of eq. 5: the correlation of frames within one stay in a pdf.
FRAME_CORRELATION = 0.4
# Eq. 17: the counts with which a variance scale is held at 1, and a pdf's at the overall one.
GLOBAL_VARIANCE_TAU = 200.0
PDF_VARIANCE_TAU = 50.0
# Eq. 18: an offset's posterior variance is missing once from the residuals, once from new speech.
OFFSET_VARIANCE_SCALE = 2.0
# Without transcripts a pdf's offset and variances would learn the decoder's mistakes, so they
# count by half only once the pdf has this count.
UNSUPERVISED_TAU = 200.0
# Of the regression that puts the offsets into each base class's transform.
_RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class _Round:
    """What one round estimates.

    ``change`` is W (dim, dim + 1) and ``pdf_offsets`` f (pdfs, dim). ``offset_weights`` (pdfs,)
    is how much of each pdf's offsets is applied, and ``mean_offsets`` (gaussians, dim) what the
    means then move beyond the transform. ``gmms`` has the means of eq. 2.
    """

    stats: Stats
    strengths: Strengths
    posterior: TransformPosterior
    change: Array
    pdf_offsets: Array
    offset_weights: Array
    mean_offsets: Array
    gmms: Gmms


class ModelSpaceAuto:
    """Estimates one speaker's means (eq. 2) and variances (eq. 18) when it is called.

    It holds what all speakers share: the model in standard coordinates, and the two priors.
    """

    def __init__(self, inputs: MethodInputs) -> None:
        self._context, self._min_count = inputs.context, inputs.values["mllr_min_count"]
        gmms, trained = inputs.context.gmms, inputs.files.prior
        self._coordinates = coordinates = StandardCoordinates.of(inputs.context)
        # Single precision, like Kaldi's own models: these are touched whole in every round.
        self._means, self._variances = gmms.means.astype("f4"), gmms.variances.astype("f4")
        self._deviations, self._scale = np.sqrt(self._variances), coordinates.scale.astype("f4")
        # Eq. 1: ξ (gaussians, dim + 1), and its mean over each pdf.
        self._points = extend((self._means - coordinates.centre.astype("f4")) / self._scale)
        self._pdf_points = group_sum(
            self._points * gmms.weights[:, None], gmms.pdf_of, gmms.num_pdfs
        )
        self._prior = make_transform_prior(coordinates, inputs.files.lda, trained)
        self._offset_prior = make_offset_prior(inputs.context, self._pdf_points[:, :-1], trained)

    def __call__(self, speech: SpeakerData) -> Adaptation:
        if speech.frames < self._min_count:
            return self._context.identity("model")
        last = self._rounds(speech)
        refined, stats = self._with_predictive_variances(last), last.stats
        gain = (stats.auxiliary(refined) - stats.auxiliary(self._context.gmms)) / stats.frames
        details = {"gain": gain, "strengths": last.strengths}
        return Adaptation(self._transforms(last), refined=refined, details=details)

    def sums(self, speech: SpeakerData) -> Sums:
        """What this speaker adds to a trained prior."""
        last = self._rounds(speech)
        return speaker_sums(last.change, last.pdf_offsets)

    def _rounds(self, speech: SpeakerData) -> _Round:
        speech = replace(speech, correlation=FRAME_CORRELATION)  # Eq. 5, in Batch.discounted.
        last = self._round(speech.stats, self._prior.start() | {"offsets": 1.0}, speech.supervised)
        for done in range(1, ROUNDS):
            speech = next_round(speech, Adaptation(refined=last.gmms), done)
            last = self._round(speech.stats, last.strengths, speech.supervised)
        return last

    def _round(self, stats: Stats, strengths: Strengths, supervised: bool) -> _Round:
        stats, gmms = stats.take(stats.count > 1e-3), self._context.gmms
        seen, deviations = stats.index, self._deviations[stats.index]
        # Eq. 6.
        observed_means = (stats.first / stats.count[:, None]).astype("f4")
        residuals = (observed_means - self._means[seen]) / deviations
        # Eq. 7 to 9: the offsets are integrated out.
        offset_prior = self._offset_prior.scaled(strengths["offsets"])
        offset_posterior = OffsetPosterior(offset_prior, gmms.pdf_of[seen], stats.count)
        gram, target = offset_posterior.transform_equations(
            residuals, self._points[seen], self._scale / deviations
        )
        # Eq. 10 to 12: the transform under the old strengths gives new ones, and is solved again.
        posterior = TransformPosterior(self._prior, strengths, gram)
        updated = posterior.updated_strengths(posterior.solve(target)[1])
        posterior = TransformPosterior(self._prior, updated, gram)
        change, _ = posterior.solve(target)
        # Eq. 13 and 14: the offsets, from what the transform leaves.
        moves = self._points @ (change.T * self._coordinates.scale).astype("f4")
        residuals -= moves[seen] / deviations
        of_pdfs = offset_posterior.of_pdfs(residuals)
        squared_size = strengths["offsets"] * of_pdfs.squared_size
        updated["offsets"] = updated_strength(squared_size, of_pdfs.determined, HYPERPRIOR_COUNT)
        # f + e, in deviations until it is scaled below.
        mean_offsets = np.repeat(of_pdfs.values.astype("f4"), gmms.sizes, axis=0)
        mean_offsets[seen] += offset_posterior.of_gaussians(residuals - mean_offsets[seen])
        weights = np.ones(gmms.num_pdfs)
        if not supervised:
            counts = np.bincount(gmms.pdf_of[seen], stats.count, gmms.num_pdfs)
            weights = counts / (counts + UNSUPERVISED_TAU)
            mean_offsets *= np.repeat(weights.astype("f4"), gmms.sizes)[:, None]
        mean_offsets *= self._deviations
        # Eq. 2, and the part of eq. 18 that comes from eq. 15.
        widening = 1 + OFFSET_VARIANCE_SCALE * offset_posterior.variances(gmms.pdf_of, seen)
        adapted = replace(
            gmms,
            means=self._means + moves + mean_offsets,
            variances=self._variances * widening.astype("f4")[:, None],
        )
        return _Round(
            stats, updated, posterior, change, of_pdfs.values, weights, mean_offsets, adapted
        )

    def _variance_scales(self, last: _Round) -> Array:
        """Eq. 17, (pdfs, dim): each pdf's, drawn towards that of all speech or of all silence."""
        stats, gmms, silence = last.stats, self._context.gmms, self._context.silence_pdfs
        means, counts = last.gmms.means[stats.index], stats.count[:, None]
        squares = stats.second - means * (2 * stats.first - counts * means)
        squares = np.maximum(squares / gmms.variances[stats.index], 0)
        # Each pdf's squares, with its count as the last column.
        pdfs, sums = gmms.pdf_of[stats.index], np.zeros((gmms.num_pdfs, gmms.dim + 1))
        starts = run_bounds(pdfs)[:-1]
        sums[pdfs[starts]] = np.add.reduceat(np.hstack([squares, counts]), starts)
        overall = np.empty((gmms.num_pdfs, gmms.dim))
        for group in (silence, ~silence):
            total = sums[group].sum(axis=0) + GLOBAL_VARIANCE_TAU
            overall[group] = total[:-1] / total[-1]
        return (sums[:, :-1] + PDF_VARIANCE_TAU * overall) / (sums[:, -1:] + PDF_VARIANCE_TAU)

    def _with_predictive_variances(self, last: _Round) -> Gmms:
        """Eq. 18: variances are wide where the means are unsure."""
        sizes = self._context.gmms.sizes
        growth = (last.offset_weights[:, None] * (self._variance_scales(last) - 1)).astype("f4")
        of_transform = last.posterior.variances(self._pdf_points) * self._scale**2
        variances = last.gmms.variances + np.repeat(growth, sizes, axis=0) * self._variances
        return replace(last.gmms, variances=variances + np.repeat(of_transform, sizes, axis=0))

    @cached_property
    def _class_regressions(self) -> list[tuple[Array, Array]]:
        """For each base class: its n Gaussians, and (n, dim + 1) to regress on their means."""
        context, regressions = self._context, []
        ridge = np.diag(np.append(np.full(context.gmms.dim, _RIDGE), 0))
        order = np.argsort(context.classes, kind="stable")
        for members in np.split(order, bounds_of(context.tree.sizes)[1:-1]):
            points = self._points[members].astype(float)
            weights = context.gmms.weights[members] + 1e-9
            weighted = points.T * (weights / weights.sum())
            regression = np.linalg.solve(weighted @ points + ridge, weighted).T
            regressions.append((members, (regression @ self._coordinates.to_standard).astype("f4")))
        return regressions

    def _transforms(self, last: _Round) -> Transforms:
        """What Kaldi's transforms can hold: W, plus each class's regression of the offsets."""
        by_class = np.array(
            [last.mean_offsets[members].T @ fit for members, fit in self._class_regressions]
        )
        return Transforms(
            self._coordinates.matrix(last.change) + by_class, np.arange(len(by_class))
        )
