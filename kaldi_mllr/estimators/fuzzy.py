"""Fuzzy clustering: each base class mixes all the transforms (Gales, 3.2 and 4).

``weights`` is (classes, transforms). They need not be positive or add up to one.
"""

from dataclasses import dataclass

import numpy as np

from ..base.affine import unit_transform
from ..base.arrays import Array
from ..base.options import OptionGroup, option
from ..gmm.regtree import RegressionTree
from .adaptation import Adaptation, Transforms
from .candidates import make_structures
from .equations import NormalEquations, TreeEquations, solve_positive
from .method import Estimator, MethodInputs
from .speech import SpeakerData
from .structures import Structure
from .tying import Tying, has_enough_speech, tie_lowest

_MAX_SWEEPS = 500


@dataclass(frozen=True, kw_only=True)
class FuzzyOptions(OptionGroup):
    """Where the weights come from, and how the transforms are solved for."""

    fuzzy_weights: str | None = option(
        None,
        "For fuzzy: weights from train-regtree --fuzzy.",
        exclusive=True,
        conflicts=("tying", "mllr_use_regtree"),
    )
    fuzzy_min_count: float = option(
        100.0, "For fuzzy without --fuzzy-weights: the frames that a node needs to get weights."
    )
    fuzzy_solver: str = option(
        "joint", "Solve for all transforms at once, or for one at a time.", ("joint", "alternate")
    )


def mix(weights: Array, matrices: Array) -> Transforms:
    """Eq. 9. Base classes with the same weights share a transform."""
    rows, of_class = np.unique(weights, axis=0, return_inverse=True)
    return Transforms(np.tensordot(rows, matrices, 1), of_class.ravel())


def weight_equations(equations: TreeEquations, matrices: Array) -> tuple[Array, Array]:
    """Z (classes, R, R) and v (classes, R) of eq. 48; the auxiliary function is γv - γZγ / 2."""
    classes, count = equations.tree.num_classes, len(matrices)
    grams, targets = np.zeros((classes, count, count)), np.zeros((classes, count))
    for base in np.unique(equations.classes).tolist():
        rows = equations.rows(base)
        means, weights = equations.means[rows].astype(float), equations.weights[rows]
        moved = (means @ matrices.transpose(0, 2, 1)).reshape(count, -1)
        grams[base] = (moved * weights.ravel()) @ moved.T
        targets[base] = moved @ (equations.residuals[rows] + weights * means[:, :-1]).ravel()
    return grams, targets


def solve_weights(grams: Array, targets: Array, start: Array) -> Array:
    """Appendix C. Directions that the data leaves open keep their weights from ``start``."""
    slope = targets - np.einsum("cpq,cq->cp", grams, start)
    inverse = np.linalg.pinv(grams, 1e-9, hermitian=True)
    return np.asarray(start + np.einsum("cpq,cq->cp", inverse, slope))


def _alternate(gram: Array, target: Array) -> Array | None:
    """One transform at a time, until none moves (eq. 33)."""
    blocks = [gram[:, j, :, j] for j in range(target.shape[1])]
    if any(solve_positive(block, target[:, 0]) is None for block in blocks):
        return None
    # Inverses, since each serves hundreds of sweeps.
    inverses, rows = [np.linalg.inv(block) for block in blocks], np.zeros_like(target)
    for _ in range(_MAX_SWEEPS):
        gain = 0.0
        for j, inverse in enumerate(inverses):
            slope = target[:, j] - np.einsum("dikq,dkq->di", gram[:, j], rows)
            step = np.einsum("diq,dq->di", inverse, slope)
            rows[:, j] += step
            gain += float(np.vdot(step, slope))
        if gain < 1e-9:
            break
    return rows


def solve_transforms(
    equations: TreeEquations,
    structure: Structure,
    weights: Array,
    start: Array,
    free: Array,
    joint: bool = True,
) -> Array:
    """Appendix B: the transforms marked ``free``, given the weights; the rest stay at ``start``."""
    dim, width, count = *structure.free.shape, int(free.sum())
    if not count:
        return start
    mixing, changes = weights[:, free], np.tensordot(weights, start, 1) - unit_transform(dim)
    gram, target = np.zeros((count, count, dim, width, width)), np.zeros((dim, count, width))
    for base in np.unique(equations.classes).tolist():
        part: NormalEquations = equations.of_rows(equations.rows(base))
        slope = part.target - (part.gram @ changes[base][:, :, None])[:, :, 0]
        gram += np.multiply.outer(np.outer(mixing[base], mixing[base]), structure.gram(part.packed))
        target += structure.gather(slope)[:, None] * mixing[base][:, None]
    gram[np.arange(count), np.arange(count)] += structure.padding
    gram = gram.transpose(2, 0, 3, 1, 4)
    if joint:
        size = count * width
        rows = solve_positive(gram.reshape(dim, size, size), target.reshape(dim, size))
    else:
        rows = _alternate(gram, target)
    if rows is None:
        return start
    matrices = start.copy()
    matrices[free] += structure.scatter(rows.reshape(dim, count, width).transpose(1, 0, 2))
    return matrices


def level_weights(tree: RegressionTree, level: int) -> tuple[Array, Array]:
    """The nodes that cut the tree at ``level``, and the one-hot weights of hard clustering."""
    nodes, of_class = np.unique(tree.lowest(tree.depths <= level), return_inverse=True)
    return nodes, np.eye(len(nodes))[of_class]


def trained_transforms(
    equations: TreeEquations, structure: Structure, nodes: Array, weights: Array, joint: bool = True
) -> Array | None:
    """One transform for each of ``nodes``; None if no node has enough speech.

    A node with too little keeps its ancestor's hard transform. That choice does not depend on
    the weights, so training cannot lower the auxiliary function.
    """
    tree = equations.tree
    allowed = has_enough_speech(equations, structure) & (tree.depths <= tree.depths[nodes].max())
    tied = tie_lowest(equations, structure, allowed)
    a_class = np.array([tree.leaves(node)[0] for node in nodes])
    if not (free := tied.nodes[a_class] == nodes).any():
        return None
    start = tied.transforms.matrices[tied.transforms.of_class[a_class]]
    return solve_transforms(equations, structure, weights, start, free, joint)


def estimate_fuzzy(speech: SpeakerData, structure: Structure, inputs: MethodInputs) -> Adaptation:
    """With trained nodes and weights, or else with run-time weights tied by the tree."""
    tying, tree = Tying(speech, inputs), speech.context.tree
    equations, options = tying.equations, inputs.options(FuzzyOptions)
    if inputs.files.fuzzy:
        nodes, weights = inputs.files.fuzzy
        joint = options.fuzzy_solver == "joint"
        matrices = trained_transforms(equations, structure, nodes, weights, joint)
        if matrices is not None:
            return tying.result(
                mix(weights, matrices),
                structure=structure.name,
                nodes=nodes.tolist(),
                weights="trained",
            )
    tied = tying(structure)
    hard = tied.transforms
    if not tied.used:
        return Adaptation(hard)
    grams, targets = map(tree.totals, weight_equations(equations, hard.matrices))
    at = tree.lowest(equations.counts >= max(options.fuzzy_min_count, 1e-6))
    weights = np.eye(len(hard.matrices))[hard.of_class]
    # Weights from a node at or above a class's own transform would only blur that transform.
    finer = (at >= 0) & (tied.nodes >= 0) & (tree.depths[at] > tree.depths[tied.nodes])
    weights[finer] = solve_weights(grams[at[finer]], targets[at[finer]], weights[finer])
    return tying.result(mix(weights, hard.matrices), **tied.describe(), weights="run-time")


def build_fuzzy(inputs: MethodInputs) -> Estimator:
    (structure,) = make_structures(inputs)
    return lambda speech: estimate_fuzzy(speech, structure, inputs)
