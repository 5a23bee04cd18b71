"""``auto`` in model space: a transform under a prior, offsets around it, and variances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...acoustic.model import Gmms
from ...acoustic.stats import Stats
from ...base.arrays import Array, extend, offsets_of, run_bounds
from ...speaker.adaptation import Adaptation, Transforms
from ...speaker.context import Setup
from ...speaker.data import Speech
from ...speaker.trained_prior import Learned
from . import offsets
from .coordinates import Geometry
from .prior import TRUST, Posterior, Strengths, make_prior
from .rounds import next_round
from .trained_prior import Sums, speaker_sums

ROUNDS = 3
# The correlation of frames within one stay in a state.
CORRELATION = 0.4
# An offset's posterior variance is missing once from the residuals, and once from new speech.
DOUBT = 2.0
# Observations that the model's variances weigh as: against a dimension's, then a pdf's scale.
DIMENSION_TRUST, PDF_TRUST = 200.0, 50.0
# Without transcripts a pdf's own offset and variances would learn the decoder's mistakes, so
# they count by half only once the pdf has this many observations.
SUSPICION = 200.0
_RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class _Fit:
    """One round. ``local`` (gaussians, dim) is what the means move beyond the transform."""

    stats: Stats
    strengths: Strengths
    posterior: Posterior
    change: Array
    pdf_offsets: Array
    credit: Array
    local: Array
    gmms: Gmms


class ModelAuto:
    def __init__(self, setup: Setup, lda: Array | None, learned: Learned | None) -> None:
        self._setup, gmms = setup, setup.gmms
        self._geometry = geometry = Geometry.of(setup)
        self._prior = make_prior(geometry, lda, learned)
        # Single precision, like Kaldi's own models: these are touched whole in every round.
        self._means, self._variances = gmms.means.astype("f4"), gmms.variances.astype("f4")
        self._deviations, self._scale = np.sqrt(self._variances), geometry.scale.astype("f4")
        self._points = extend((self._means - geometry.centre.astype("f4")) / self._scale)
        self._centres = offsets.pdf_centres(setup, self._points)
        self._offset_prior = offsets.make_offset_prior(setup, self._centres[:, :-1], learned)

    def _round(self, stats: Stats, strengths: Strengths, supervised: bool) -> _Fit:
        stats, gmms = stats.take(stats.count > 1e-3), self._setup.gmms
        seen, deviations = stats.index, self._deviations[stats.index]
        errors = (
            (stats.first / stats.count[:, None]).astype("f4") - self._means[seen]
        ) / deviations
        prior = self._offset_prior.scaled(strengths["offsets"])
        points, ratios = self._points[seen], self._scale / deviations
        own = offsets.Offsets(prior, gmms.pdf_of[seen], stats.count, errors, points, ratios)

        posterior = Posterior(self._prior, strengths, own.gram)
        revised = posterior.revised(posterior.solve(own.target)[1])
        posterior = Posterior(self._prior, revised, own.gram)
        change, _ = posterior.solve(own.target)
        pdf_offsets, size, determined = own.of_pdfs(change)
        revised["offsets"] = (strengths["offsets"] * size + TRUST) / (determined + TRUST)

        shift = self._points @ (change.T * self._geometry.scale).astype("f4")
        local = np.repeat(pdf_offsets.astype("f4"), gmms.sizes, axis=0)
        local[seen] += own.of_gaussians(local[seen] + shift[seen] / deviations)
        credit = np.ones(gmms.num_pdfs)
        if not supervised:
            counts = np.bincount(gmms.pdf_of[seen], stats.count, gmms.num_pdfs)
            credit = counts / (counts + SUSPICION)
            local *= np.repeat(credit.astype("f4"), gmms.sizes)[:, None]
        local *= self._deviations
        doubt = (1 + DOUBT * own.uncertainty(gmms.pdf_of, seen)).astype("f4")[:, None]
        adapted = replace(
            gmms, means=self._means + shift + local, variances=self._variances * doubt
        )
        return _Fit(stats, revised, posterior, change, pdf_offsets, credit, local, adapted)

    def _fit(self, speech: Speech) -> _Fit:
        speech = replace(speech, correlation=CORRELATION)
        fit = self._round(speech.stats, self._prior.start() | {"offsets": 1.0}, speech.supervised)
        for done in range(1, ROUNDS):
            speech = next_round(speech, Adaptation(refined=fit.gmms), done)
            fit = self._round(speech.stats, fit.strengths, speech.supervised)
        return fit

    def _variance_scales(self, fit: _Fit) -> Array:
        """(pdfs, dim): each pdf's, drawn towards that of all speech or of all silence."""
        stats, gmms, silent = fit.stats, self._setup.gmms, self._setup.silent_pdfs
        means, count = fit.gmms.means[stats.index], stats.count[:, None]
        squares = (stats.second - means * (2 * stats.first - count * means)) / gmms.variances[
            stats.index
        ]
        pdfs, sums = gmms.pdf_of[stats.index], np.zeros((gmms.num_pdfs, gmms.dim + 1))
        starts = run_bounds(pdfs)[:-1]
        sums[pdfs[starts]] = np.add.reduceat(np.hstack([np.maximum(squares, 0), count]), starts)
        shared = np.empty((gmms.num_pdfs, gmms.dim))
        for group in (silent, ~silent):
            total = sums[group].sum(axis=0) + DIMENSION_TRUST
            shared[group] = total[:-1] / total[-1]
        return (sums[:, :-1] + PDF_TRUST * shared) / (sums[:, -1:] + PDF_TRUST)

    def _refined(self, fit: _Fit) -> Gmms:
        """With the variances of the predictive distribution: wide where the means are unsure."""
        sizes = self._setup.gmms.sizes
        scales = np.repeat(
            (fit.credit[:, None] * (self._variance_scales(fit) - 1)).astype("f4"), sizes, axis=0
        )
        unsure = np.repeat(fit.posterior.uncertainty(self._centres) * self._scale**2, sizes, axis=0)
        return replace(fit.gmms, variances=fit.gmms.variances + scales * self._variances + unsure)

    @cached_property
    def _projections(self) -> list[tuple[Array, Array]]:
        """For each base class: its Gaussians, and the ridge regression of anything on them."""
        setup, projections = self._setup, []
        ridge = np.diag(np.append(np.full(setup.gmms.dim, _RIDGE), 0))
        order = np.argsort(setup.classes, kind="stable")
        for members in np.split(order, offsets_of(setup.tree.sizes)[1:-1]):
            points, weights = (
                self._points[members].astype(float),
                setup.gmms.weights[members] + 1e-9,
            )
            weighted = points.T * (weights / weights.sum())
            projection = np.linalg.solve(weighted @ points + ridge, weighted).T
            projections.append((members, (projection @ self._geometry.standardiser).astype("f4")))
        return projections

    def __call__(self, speech: Speech) -> Adaptation:
        fit = self._fit(speech)
        own = np.array([fit.local[members].T @ fitted for members, fitted in self._projections])
        transforms = Transforms(self._geometry.matrix(fit.change) + own, np.arange(len(own)))
        refined, stats = self._refined(fit), fit.stats
        gain = (stats.auxiliary(refined) - stats.auxiliary(self._setup.gmms)) / stats.frames
        return Adaptation(transforms, refined=refined).noting(gain=gain, strengths=fit.strengths)

    def sums(self, speech: Speech) -> Sums:
        fit = self._fit(speech)
        return speaker_sums(fit.change, fit.pdf_offsets)
