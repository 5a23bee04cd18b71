"""The papers' maths, against brute force and against transforms that the data was drawn with."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from support import draw, log_densities, near_unit, speech_of, toy_context
from toy import CONTEXT, DATA, FEATURES, GAMMA, GLOBAL, GMMS, adapt, means_of

from kaldi_mllr import Posteriors
from kaldi_mllr.base.affine import apply_affine, invert, unit_transform
from kaldi_mllr.base.arrays import extend
from kaldi_mllr.estimators import fmllr as feature_space
from kaldi_mllr.estimators import mdl
from kaldi_mllr.estimators.adaptation import Transforms
from kaldi_mllr.estimators.iteration import choose_iterations
from kaldi_mllr.estimators.pc import posterior_slopes
from kaldi_mllr.estimators.structures import Structure, named_mask


def test_the_papers_parameter_counts():
    names = ("band-3", "band-7", "blocks-3", "full", "bias", "diagonal", "blocks-13+26")
    assert [named_mask(name, 39).sum() for name in names] == [154, 300, 546, 1560, 39, 78, 884]


@pytest.mark.parametrize("name", ["bias", "diagonal", "band-3", "blocks-1+3", "full", "own"])
def test_masks_give_the_weighted_least_squares_solution(name, tmp_path):
    mask = np.random.default_rng(3).random((4, 5)) < 0.5 if name == "own" else named_mask(name, 4)
    np.savetxt(tmp_path / "mask", mask)
    structure = f"mask:{tmp_path}/mask" if name == "own" else name
    (found,) = adapt(method="structured", structure=structure, **GLOBAL).matrices
    frames, gaussians = np.nonzero(GAMMA > 1e-12)
    for d, free in enumerate(mask):
        root = np.sqrt(GAMMA[frames, gaussians] / GMMS.variances[gaussians, d])
        design = extend(GMMS.means)[gaussians][:, free] * root[:, None]
        expected = unit_transform(4)[d]
        expected[free] += np.linalg.lstsq(
            design, (FEATURES[frames, d] - GMMS.means[gaussians, d]) * root
        )[0]
        np.testing.assert_allclose(found[d], expected, atol=1e-4)


def test_least_squares_is_navarros_equation():
    (found,) = adapt(method="full", criterion="least-squares", **GLOBAL).matrices
    means = extend(GMMS.means[GAMMA.argmax(axis=1)])
    np.testing.assert_allclose(
        found, FEATURES.T @ means @ np.linalg.inv(means.T @ means), atol=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "full", "mllr_min_count": 100},
        {"method": "structured", "structure": "full", "tying": "cv"},
        {"method": "structured", "structure": "full", "tying": "fixed", "level": 1},
        {"method": "mdl", "candidates": "bias,band-3,full", "mdl_data": "frames"},
        {"method": "fuzzy", "structure": "full"},
        {"method": "auto"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_planted_transforms_are_recovered(options):
    context = toy_context(leaves=2, maximum=1)
    planted = Transforms(np.array([near_unit(1), near_unit(2)]), np.arange(2))
    expected = planted.apply(context.gmms.means, context.classes)
    data = [draw(context.gmms, 4000, seed, expected) for seed in range(5)]
    found = adapt(*data, context=context, **options)
    for means in (
        means_of(found, context),
        found.transforms.apply(context.gmms.means, context.classes),
    ):
        assert np.sqrt(((means - expected) ** 2).mean()) < 0.06


def test_threshold_takes_the_lowest_node_with_enough():
    counts = CONTEXT.tree.totals(np.bincount(CONTEXT.classes, GAMMA.sum(axis=0)))
    for minimum in (100, 500, 1500):
        expected = set()
        for node in range(CONTEXT.tree.num_classes):
            while counts[node] < minimum - 1e-6:
                node = CONTEXT.tree.parents[node]
            expected.add(node)
        assert set(adapt(method="full", mllr_min_count=minimum).details["nodes"]) == expected
    assert adapt(method="full", mllr_min_count=1501).is_identity


def test_a_singular_node_falls_back_to_its_parent():
    means = GMMS.means.copy()
    means[CONTEXT.classes == 0, 2] = 3
    context = replace(CONTEXT, model=replace(CONTEXT.model, gmms=replace(GMMS, means=means)))
    nodes = adapt(
        draw(context.gmms, 3000), context=context, method="full", mllr_min_count=50
    ).details["nodes"]
    assert nodes == [1, 2, 3, CONTEXT.tree.parents[0]]


@pytest.mark.parametrize("utterances", [1, 2, 7])
def test_cross_validation_stops_where_the_truth_does(utterances):
    context, size = toy_context(maximum=1), 700 // utterances
    for planted, nodes in [(near_unit(1), [context.tree.root]), (unit_transform(4), [])]:
        data = [
            draw(context.gmms, size, s, apply_affine(planted, context.gmms.means))
            for s in range(utterances)
        ]
        found = adapt(*data, context=context, method="structured", structure="full", tying="cv")
        assert found.details["nodes"] == nodes


def test_cross_validation_needs_no_threshold():
    context = toy_context(maximum=1, dim=12, pdfs=200)
    moved = apply_affine(near_unit(1, 12, 0.5), context.gmms.means)
    data = [draw(context.gmms, 20, seed, moved) for seed in range(5)]
    for options in ({"method": "structured", "structure": "full"}, {"method": "full"}):
        assert adapt(*data, context=context, **options).is_identity
        assert not adapt(*data, context=context, tying="cv", **options).is_identity
        assert adapt(*data, context=context, tying="cv", mllr_min_count=101, **options).is_identity


def test_code_lengths_and_the_average():
    names = ["bias", "diagonal", "full"]
    singles = [adapt(method="structured", structure=name, mllr_min_count=500) for name in names]
    options = {"candidates": ",".join(names), "mllr_min_count": 500}
    average = adapt(method="mdl-average", eta=1.5, **options)
    records = average.details["candidates"]
    counts = CONTEXT.tree.totals(np.bincount(CONTEXT.classes, GAMMA.sum(axis=0)))
    for name, single, record in zip(names, singles, records, strict=True):
        l1 = -(GAMMA * log_densities(replace(GMMS, means=means_of(single)), FEATURES)).sum()
        l2 = named_mask(name, 4).sum() / 2 * np.log(counts[single.details["nodes"]]).sum()
        users = sorted(np.bincount(single.transforms.of_class[CONTEXT.classes]), reverse=True)
        l3 = np.log(2) * np.dot(
            users, [2, 3, 2 + np.log2(3) + 2 * np.log2(np.log2(3))][: len(users)]
        )
        assert [record[part] for part in ("l1", "l2", "l3")] == pytest.approx(
            [l1, l2, l3], rel=1e-4
        )
    lengths = np.array([record["length"] for record in records])
    weights = np.exp(-1.5 * (lengths - lengths.min()) / np.ptp(lengths))
    expected = np.average([means_of(single) for single in singles], axis=0, weights=weights)
    np.testing.assert_allclose(means_of(average), expected, atol=1e-8)
    np.testing.assert_allclose(
        means_of(adapt(method="mdl", **options)), means_of(singles[lengths.argmin()])
    )
    assert mdl.mdl_weights(np.array([5.0, 5.0]), 2).tolist() == [0.5, 0.5]


@pytest.mark.parametrize("basis", ["model", "speaker"])
@pytest.mark.parametrize("target", ["identity", "zero"])
@pytest.mark.parametrize("structure", ["full", "blocks-1+3"])
def test_all_components_or_no_damping_give_plain_mllr(basis, target, structure):
    common = {"structure": structure, "mllr_min_count": 500}
    expected = means_of(adapt(method="structured", **common))
    for options in (
        {"method": "pc", "pc_components": 4},
        {"method": "pc", "pc_share": 1},
        {"method": "wpc", "wpc_k": 0},
    ):
        found = adapt(pc_basis=basis, pc_target=target, **common, **options)
        np.testing.assert_allclose(means_of(found), expected, atol=1e-7)


@pytest.mark.parametrize("target", ["identity", "zero"])
def test_wpc_is_ridge_regression_and_pc_is_regression_on_components(target):
    common = {"pc_basis": "speaker", "pc_target": target, **GLOBAL}
    (wpc,), (pc,) = (
        adapt(**o, **common).matrices
        for o in ({"method": "wpc", "wpc_k": 9e3}, {"method": "pc", "pc_components": 2})
    )
    for d in range(4):
        weights = GAMMA / GMMS.variances[:, d]
        origin = np.eye(4)[d] * (target == "identity")
        centre = np.average(GMMS.means, axis=0, weights=weights.sum(axis=0))
        means, errors = GMMS.means - centre, FEATURES[:, d, None] - GMMS.means @ origin
        scatter, moment = (
            means.T * weights.sum(axis=0) @ means,
            (weights * errors).sum(axis=0) @ means,
        )
        top = np.linalg.eigh(scatter)[1][:, -2:]
        for found, slopes in [
            (wpc, np.linalg.solve(scatter + 9e3 * np.eye(4), moment)),
            (pc, top @ np.linalg.solve(top.T @ scatter @ top, top.T @ moment)),
        ]:
            bias = np.average(errors, weights=weights) - centre @ slopes
            np.testing.assert_allclose(found[d], [*(origin + slopes), bias], atol=1e-4)


def test_the_ridge_constant_maximises_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 6)) * [8, 4, 2, 1, 0.5, 0.2]
    observed = design @ rng.normal(size=6) * 0.3 + 2 * rng.normal(size=30)

    def cost(logs):
        covariance = np.exp(logs[0]) * (np.eye(30) + design @ design.T / np.exp(logs[1]))
        return -scipy.stats.multivariate_normal(cov=covariance).logpdf(observed)

    k = np.exp(scipy.optimize.minimize(cost, [0, 0]).x[1])
    scatter, target = design.T @ design, design.T @ observed
    values, vectors = np.linalg.eigh(scatter)
    spectrum = (values[None, ::-1], vectors[None, :, ::-1])
    (found,) = posterior_slopes(spectrum, target[None], (observed @ observed)[None], 30)
    expected, plain = (np.linalg.solve(scatter + c * np.eye(6), target) for c in (k, 0))
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(plain - expected)


@pytest.mark.parametrize("method", ["pc", "wpc"])
@pytest.mark.parametrize("form", [{}, {"pc_basis": "model", "pc_target": "zero"}], ids=str)
def test_estimated_constants_beat_plain_mllr_on_little_speech_and_match_it_on_much(method, form):
    context = toy_context(dim=12, pdfs=200)
    # As with deltas, the means vary far less in some dimensions than the frames do.
    gmms = replace(context.gmms, means=context.gmms.means * np.geomspace(1, 0.01, 12))
    context = replace(context, model=replace(context.model, gmms=gmms))
    true = apply_affine(near_unit(1, 12), gmms.means)

    def error(frames, **options):
        options |= {"context": context, "mllr_min_count": 0, **GLOBAL}
        found = (adapt(draw(gmms, frames, seed, true), **options) for seed in range(3))
        return sum(np.mean((means_of(each, context) - true) ** 2) for each in found)

    assert error(30, method=method, **form) < 0.6 * error(30, method="full")
    assert error(20_000, method=method, **form) < 1.1 * error(20_000, method="full")


def test_with_much_speech_what_no_transform_fits_is_not_taken_for_noise():
    means = apply_affine(near_unit(1), GMMS.means)
    data = draw(GMMS, 20_000, means=means + np.random.default_rng(5).normal(0, 1, means.shape))
    plain, shrunk = (adapt(data, method=name, **GLOBAL).matrices for name in ("full", "wpc"))
    np.testing.assert_allclose(shrunk, plain, atol=2e-3)


def test_components_count_their_effective_parameters_in_mdl():
    found = adapt(method="mdl-average", candidates="pc,wpc,full", pc_components=2, **GLOBAL)
    pc, wpc, full = (2 * record["l2"] / np.log(1500) for record in found.details["candidates"])
    assert (pc, full) == pytest.approx((12, 20), rel=1e-5) and 4 < wpc < 20


@pytest.mark.parametrize("name", ["full", "band-3", "bias"])
def test_row_updates_reach_the_optimum_of_a_general_optimiser(name):
    mask, equations = named_mask(name, 4), feature_space.accumulate(speech_of(CONTEXT, DATA))

    def objective(matrix):
        moved = log_densities(GMMS, apply_affine(matrix, FEATURES))
        return (GAMMA * moved).sum() + 1500 * np.linalg.slogdet(matrix[:, :4])[1]

    found = feature_space.solve_masked(equations, Structure(name, mask, 0, 0))
    assert equations.gain(found) == pytest.approx(
        objective(found) - objective(unit_transform(4)), rel=1e-3
    )
    best = scipy.optimize.minimize(
        lambda x: -equations.gain(unit_transform(4) + x.reshape(4, 5) * mask), np.zeros(20)
    )
    assert equations.gain(found) == pytest.approx(-best.fun, rel=1e-5)
    np.testing.assert_array_equal(found[~mask], unit_transform(4)[~mask])


@pytest.mark.parametrize("method", ["full", "mdl", "auto"])
def test_a_planted_feature_transform_is_undone(method):
    context = toy_context(maximum=1)
    features, alignment = draw(context.gmms, 20000)
    data = (apply_affine(near_unit(4), features), alignment)
    found = adapt(data, context=context, method=method, space="feature")
    np.testing.assert_allclose(found.feature_transform, invert(near_unit(4)), atol=0.03)


def test_iterating_recomputes_the_shares_of_soft_posteriors():
    expected = apply_affine(near_unit(1, size=0.8), GMMS.means)
    features, alignment = draw(GMMS, 5000, means=expected)
    soft = replace(Posteriors.from_alignment(alignment), weights=np.full(5000, 0.9))
    once, often = (
        means_of(adapt((features, soft), method="full", iterations=n, **GLOBAL)) for n in (1, 8)
    )
    assert np.abs(often - expected).mean() < 0.05 < np.abs(once - expected).mean() / 2


def test_held_out_speech_chooses_the_iterations():
    options = {"method": "full", "mllr_min_count": 20, "iterations": "auto"}
    for size, adapted in [(0, False), (0.3, True)]:
        data = [
            draw(GMMS, 40, s, apply_affine(near_unit(1, size=size), GMMS.means)) for s in range(4)
        ]
        found = adapt(*data, **options)
        assert found.details["adapted"] == adapted == (found.details["iterations"] > 0)
    assert [choose_iterations(g, 100) for g in ([0, 0, 0], [0, 9, 20, 20.5], [0, -1, -2])] == [
        1,
        2,
        0,
    ]
