"""The default method's algebra, against the dense Gaussian it is short for."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from support import draw, near_unit, speech_of, toy_context

from kaldi_mllr import Adapter
from kaldi_mllr.base.affine import apply_affine, unit_transform
from kaldi_mllr.estimators.auto import prior as prior_module
from kaldi_mllr.estimators.auto import trained_prior as learned
from kaldi_mllr.estimators.auto.coordinates import StandardCoordinates, cepstral_warps
from kaldi_mllr.estimators.auto.feature_space import maximise
from kaldi_mllr.estimators.auto.model_space import ModelSpaceAuto
from kaldi_mllr.estimators.auto.offset_prior import OffsetPrior
from kaldi_mllr.estimators.auto.offsets import OffsetPosterior
from kaldi_mllr.estimators.auto.prior import TransformPosterior, TransformPrior
from kaldi_mllr.estimators.context import ModelContext
from kaldi_mllr.estimators.method import MethodFiles, MethodInputs
from kaldi_mllr.estimators.options import Options

RNG = np.random.default_rng(0)
DIM = 3


def random_grams(rank):
    roots = RNG.normal(size=(DIM, DIM + 1, rank))
    return roots @ roots.transpose(0, 2, 1)


PRIOR = TransformPrior(
    {"a": 0.1 * random_grams(2), "b": 0.1 * random_grams(4)},
    {"c": RNG.normal(size=(2, DIM, DIM + 1))},
)
GRAM, TARGET = 5 * random_grams(9), 9 * RNG.normal(size=(DIM, DIM + 1))


def dense_prior(strengths):
    directions = PRIOR.directions["c"].reshape(2, -1)
    rows = sum(strengths[name] * part for name, part in PRIOR.rows.items())
    return scipy.linalg.block_diag(*rows) + strengths["c"] * directions.T @ directions


def dense_posterior(strengths):
    return np.linalg.inv(np.linalg.inv(dense_prior(strengths)) + scipy.linalg.block_diag(*GRAM))


def test_posterior_mean_and_variance():
    strengths = {"a": 2.0, "b": 0.5, "c": 0.3}
    posterior, covariance = TransformPosterior(PRIOR, strengths, GRAM), dense_posterior(strengths)
    np.testing.assert_allclose(posterior.solve(TARGET)[0].ravel(), covariance @ TARGET.ravel())
    point = RNG.normal(size=(1, DIM + 1))
    picks = np.kron(np.eye(DIM), point)
    np.testing.assert_allclose(
        posterior.variances(point)[0], np.diag(picks @ covariance @ picks.T), rtol=1e-4
    )


def test_strengths_settle_at_the_peak_of_the_evidence():
    def evidence(logs):
        strengths = dict(zip("abc", np.exp(logs), strict=True))
        covariance = dense_posterior(strengths)
        volume = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(dense_prior(strengths))[1]
        trust = [prior_module.HYPERPRIOR_COUNT] * 2 + [prior_module.DIRECTION_HYPERPRIOR_COUNT]
        return (
            TARGET.ravel() @ covariance @ TARGET.ravel()
            + volume
            - np.dot(trust, logs + np.exp(-logs))
        )

    strengths = PRIOR.start()
    for _ in range(100):
        posterior = TransformPosterior(PRIOR, strengths, GRAM)
        strengths = posterior.updated_strengths(posterior.solve(TARGET)[1])
    peak = scipy.optimize.minimize(lambda logs: -evidence(logs), np.zeros(3)).x
    np.testing.assert_allclose(list(strengths.values()), np.exp(peak), rtol=1e-3)


def test_offsets_are_integrated_out_exactly():
    pdfs, counts = np.array([0, 0, 1, 3, 3, 3]), RNG.uniform(1, 20, 6)
    prior = OffsetPrior(0.3 * RNG.normal(size=(5, 2)), RNG.uniform(0.02, 0.1, 5), 0.05)
    errors, points, ratios = (RNG.normal(size=(6, n)).astype("f4") for n in (DIM, DIM + 1, DIM))
    offsets, change = OffsetPosterior(prior, pdfs, counts), near_unit(0, DIM)
    gram, target = offsets.transform_equations(errors, points, ratios)
    between = prior.factors @ prior.factors.T + np.diag(prior.pdf_variances)
    own = between[np.ix_(pdfs, pdfs)] + 0.05 * np.eye(6)
    precision = np.linalg.inv(own + np.diag(1 / counts))
    for d in range(DIM):
        design = points * ratios[:, d, None]
        np.testing.assert_allclose(gram[d], design.T @ precision @ design, atol=1e-3)
        np.testing.assert_allclose(target[d], design.T @ precision @ errors[:, d], atol=1e-3)
    explained = points @ change.T * ratios
    shared = offsets.of_pdfs(errors - explained).values
    np.testing.assert_allclose(
        shared, between[:, pdfs] @ precision @ (errors - explained), atol=1e-4
    )
    total = shared[pdfs] + offsets.of_gaussians(errors - explained - shared[pdfs])
    np.testing.assert_allclose(total, own @ precision @ (errors - explained), atol=1e-4)
    variances = offsets.variances(pdfs, np.arange(6))
    np.testing.assert_allclose(variances, np.diag(own - own @ precision @ own), atol=1e-5)


def test_feature_space_reaches_the_optimum_of_a_general_optimiser():
    precision = np.linalg.inv(dense_posterior(PRIOR.start()))

    def loss(x):
        matrix = np.eye(DIM) + x.reshape(DIM, -1)[:, :DIM]
        return 0.5 * x @ precision @ x - x @ TARGET.ravel() - 20 * np.linalg.slogdet(matrix)[1]

    found, _ = maximise(TransformPosterior(PRIOR, PRIOR.start(), GRAM), GRAM, TARGET, 20)
    assert loss(found.ravel()) == pytest.approx(
        scipy.optimize.minimize(loss, found.ravel()).fun, abs=0.01
    )


def test_warps_are_the_derivative_of_warping_a_spectrum():
    angles, orders = (np.arange(400) + 0.5) * np.pi / 400, np.arange(13)
    lifter = (1 + 11 * np.sin(np.pi * orders / 22)) * np.where(orders, 1, np.sqrt(2))
    cepstra = RNG.normal(size=13)
    for k, warp in enumerate(cepstral_warps(13), 1):
        spectrum = np.cos(np.outer(angles + 1e-6 * np.sin(k * angles) / k, orders)) @ (
            cepstra / lifter
        )
        moved = np.linalg.lstsq(np.cos(np.outer(angles, orders)), spectrum)[0] * lifter
        np.testing.assert_allclose((moved - cepstra) / 1e-6, warp @ cepstra, atol=1e-3)


def test_cepstra_are_told_from_other_features(model, tree):
    assert (
        StandardCoordinates.of(
            ModelContext(model, tree, tree.classes_of(model.gmms), (1,))
        ).num_cepstra
        == 13
    )
    assert StandardCoordinates.of(toy_context(dim=39)).num_cepstra is None


def auto_with(context, prior):
    return ModelSpaceAuto(MethodInputs(context, Options().values, MethodFiles(prior=prior)))


def test_a_prior_learns_how_the_training_speakers_differ():
    context = toy_context(maximum=1, dim=8)
    direction, plain = near_unit(5, 8) - unit_transform(8), auto_with(context, None)

    def speaker(weight, frames, seed):
        means = apply_affine(unit_transform(8) + weight * direction, context.gmms.means)
        return means, speech_of(context, draw(context.gmms, frames, seed, means))

    total = plain.sums(speaker(1, 1500, 0)[1])
    for seed in range(1, 20):
        total = learned.add_sums(total, plain.sums(speaker((-1) ** seed, 1500, seed)[1]))
    means, speech = speaker(1.2, 20, 99)
    without, trained = (
        np.abs(auto(speech).refined.means - means).mean()
        for auto in (plain, auto_with(context, learned.estimate_prior(total)))
    )
    assert trained < 0.6 * without


def test_sums_stay_small_for_any_number_of_speakers(monkeypatch):
    monkeypatch.setattr(learned, "SKETCH_ROWS", 12)
    changes = RNG.normal(size=(500, DIM, DIM + 1))
    total = learned.speaker_sums(changes[0], np.zeros((5, 0)))
    for change in changes[1:]:
        total = learned.add_sums(total, learned.speaker_sums(change, np.zeros((5, 0))))
    sketch, flat = total["sketch of changes"], changes.reshape(500, -1)
    assert len(sketch) <= 24
    np.testing.assert_allclose(sketch.T @ sketch, flat.T @ flat, atol=1e-8)


@pytest.mark.parametrize("space", ["model", "feature"])
@pytest.mark.parametrize("method", ["auto", "full", "mdl-average"])
@pytest.mark.parametrize("kind", ["nothing", "one frame", "constant", "huge", "tiny"])
def test_degenerate_speech_gives_a_usable_result(model, tree, space, method, kind):
    frames = {"nothing": 0, "one frame": 1}.get(kind, 2000)
    scale = {"constant": 0, "huge": 1e10, "tiny": 1e-20}.get(kind, 1)
    features = scale * np.random.default_rng(0).normal(size=(frames, 39))
    alignment = np.arange(frames) % (len(model.transitions.log_probs) - 1) + 1
    adapter = Adapter(model, tree, method=method, space=space)
    found = adapter.adapt([(features, alignment)])
    assert np.isfinite(found.matrices.astype("f4")).all()
    assert np.isfinite(adapter.adapted_model(found).gmms.linear_form).all()
    assert space == "model" or np.linalg.matrix_rank(found.feature_transform[:, :-1]) == 39
