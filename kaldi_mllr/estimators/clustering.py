"""Hard and fuzzy clustering over training speakers (Gales, section 3).

Each is a function of one speaker, whose results add up, and an update from their sum.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array, group_sum
from ..gmm.make_regtree import Nested, cluster_weights, flatten, split_leaves
from ..gmm.regtree import RegressionTree
from .context import ModelContext
from .equations import NormalEquations, TreeEquations, packed_index
from .fuzzy import trained_transforms, weight_equations
from .structures import Structure


def open_splits(context: ModelContext, level: int) -> list[int]:
    """The nodes at this depth whose children may trade classes. Silence keeps its own branch."""
    tree = context.tree
    return [
        node
        for node in np.flatnonzero(tree.depths == level).tolist()
        if tree.children[node] and context.speech_nodes[tree.children[node]].all()
    ]


def _regularised(equations: NormalEquations, parent: NormalEquations) -> NormalEquations:
    """With a trace of the parent's diagonal, so that no swap can make a child singular."""
    packed, diagonal = equations.packed.copy(), np.diag(packed_index(equations.target.shape[1]))
    packed[:, diagonal] += 1e-8 * parent.packed[:, diagonal]
    return replace(equations, packed=packed)


def swap_gains(equations: TreeEquations, structure: Structure, splits: list[int]) -> Array:
    """(classes, most children): each class's gain under each transform of its split (eq. 7).

    A speaker takes part in a split by the count of its node, which swaps do not change.
    """
    tree = equations.tree
    gains = np.zeros((tree.num_classes, max((len(tree.children[n]) for n in splits), default=1)))
    for node in splits:
        children, rows = tree.children[node], equations.rows(node)
        if equations.counts[node] < max(len(children) * structure.min_count, 1):
            continue
        parts = [equations[child] for child in children]
        for place, part in enumerate(parts):
            if solution := structure.solve(_regularised(part, equations[node])):
                per_gaussian = equations.gains(solution.change, rows)
                gains[:, place] += np.bincount(
                    equations.classes[rows], per_gaussian, tree.num_classes
                )
    return gains


def swap_classes(
    context: ModelContext, splits: list[int], gains: Array
) -> tuple[RegressionTree, float, float]:
    """Eq. 6: the new tree, the old tree's total gain, and the share of classes that moved.

    Below a child that changed, the base classes are clustered again by their means.
    """
    tree, weights = context.tree, cluster_weights(context.gmms)
    mass = np.bincount(context.classes, weights)
    centres = group_sum(context.gmms.means * weights[:, None], context.classes, len(mass))
    centres /= mass[:, None]
    nested: list[Nested] = [np.array([base]) for base in range(tree.num_classes)]
    total, moved, eligible = 0.0, 0, 0
    for node in range(tree.num_classes, tree.num_nodes):
        children = tree.children[node]
        parts = [nested[child] for child in children]
        if node in splits:
            leaves, class_gains = tree.leaves(node), gains[tree.leaves(node), : len(children)]
            old = np.repeat(np.arange(len(children)), np.diff(tree.spans[children])[:, 0])
            kept = class_gains[np.arange(len(leaves)), old]
            new = np.where(class_gains.max(axis=1) > kept, class_gains.argmax(axis=1), old)
            # A child that would be left empty keeps the class with the least to gain by leaving.
            while empty := set(range(len(children))) - set(new.tolist()):
                place = min(empty)
                new[np.where(old == place, class_gains.max(axis=1) - kept, np.inf).argmin()] = place
            total, eligible = total + kept.sum(), eligible + len(leaves)
            moved += int((new != old).sum())
            for place in range(len(children)):
                if not np.array_equal(new == place, old == place):
                    members = np.sort(leaves[new == place])
                    parts[place] = split_leaves(members, centres, mass, len(members))
        nested.append(parts)
    bases, parents = flatten(nested[-1])
    parents[np.concatenate(bases)] = parents[: len(bases)].copy()
    return RegressionTree(parents, tree.sizes, tree.members), total, moved / max(eligible, 1)


def fuzzy_sums(
    equations: TreeEquations, structure: Structure, nodes: Array, weights: Array, joint: bool
) -> dict[str, Array]:
    """One speaker's equations for the weights, and the gain under the present weights."""
    matrices = trained_transforms(equations, structure, nodes, weights, joint)
    if matrices is None:
        grams = np.zeros((*weights.shape, len(nodes)))
        return {"grams": grams, "targets": np.zeros(weights.shape), "gain": np.zeros(())}
    grams, targets = weight_equations(equations, matrices)
    adapted = np.vdot(weights, targets - 0.5 * np.einsum("cpq,cq->cp", grams, weights))
    means = equations.means[:, :-1].astype(float)
    unadapted = np.vdot(means, equations.residuals + 0.5 * equations.weights * means)
    return {"grams": grams, "targets": targets, "gain": np.array(adapted - unadapted)}
