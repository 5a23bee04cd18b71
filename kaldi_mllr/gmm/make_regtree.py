"""Trees from the acoustic space, by centroid splitting, and from phonetic knowledge."""

import heapq
import operator
from collections.abc import Sequence

import numpy as np

from ..base import limits
from ..base.arguments import as_kind
from ..base.arrays import Array
from ..errors import KaldiMllrError
from .model import Gmms, Model
from .regtree import RegressionTree

# A tree under construction: a leaf's contents, or a list of subtrees.
Nested = Array | list["Nested"]


def _centred(points: Array, weights: Array) -> Array:
    return points - (weights / weights.sum()).astype(points.dtype) @ points


def _distortion(points: Array, weights: Array) -> float:
    centred = _centred(points, weights)
    return float(weights @ np.einsum("nd,nd->n", centred, centred))


def bisect(points: Array, weights: Array) -> Array:
    """(n,) booleans: two-means, started along the principal axis so that it needs no seed."""
    centred, weights = _centred(points, weights), weights.astype(points.dtype)
    axis = np.linalg.eigh((centred.T * weights) @ centred)[1][:, -1]
    side = centred @ (axis * np.sign(axis[np.abs(axis).argmax()])) > 0
    if side.all() or not side.any():
        return np.arange(len(points)) >= len(points) // 2
    # The weighted sum of one side. That of the other is its negative, since they are centred.
    total = ((weights * side) @ centred).astype(float)
    for _ in range(50):
        low, high = -total / (weights @ ~side), total / (weights @ side)
        moved = centred @ (high - low).astype(points.dtype) > (high @ high - low @ low) / 2
        changed = np.flatnonzero(moved != side)
        if not len(changed) or moved.all() or not moved.any():
            break
        total += np.where(moved[changed], 1.0, -1.0) * weights[changed] @ centred[changed]
        side = moved
    return np.asarray(side)


def split_leaves(tree: Nested, points: Array, weights: Array, leaves: int) -> Nested:
    """Split the most spread-out leaf of ``tree``, in place, until there are ``leaves`` of them."""
    top: list[Nested] = [tree]
    queue: list[tuple[float, int, list[Nested], int]] = []
    count, stack = 0, [top]

    def offer(parent: list[Nested], place: int) -> None:
        members = np.asarray(parent[place])
        if len(members) > 1 and leaves > 1:
            spread = _distortion(points.take(members, axis=0), weights[members])
            heapq.heappush(queue, (-spread, int(members[0]), parent, place))

    while stack:
        parent = stack.pop()
        for place, child in enumerate(parent):
            if isinstance(child, list):
                stack.append(child)
            else:
                count += 1
                offer(parent, place)
    while queue and count < leaves:
        _, _, parent, place = heapq.heappop(queue)
        members = np.asarray(parent[place])
        side = bisect(points.take(members, axis=0), weights[members])
        halves: list[Nested] = [members[~side], members[side]]
        parent[place] = halves
        offer(halves, 0)
        offer(halves, 1)
        count += 1
    return top[0]


def flatten(tree: Nested) -> tuple[list[Array], Array]:
    """The leaves, shallowest first, and every node's parent in Kaldi's numbering."""
    nodes, above = [tree], [0]
    for index, node in enumerate(nodes):
        if isinstance(node, list):
            nodes += node
            above += [index] * len(node)
    inner = np.array([isinstance(node, list) for node in nodes])
    order = np.concatenate([np.flatnonzero(~inner), np.flatnonzero(inner)[::-1]])
    parents = np.argsort(order)[np.array(above)[order]]
    return [node for node in nodes if not isinstance(node, list)], parents


def cluster_weights(gmms: Gmms) -> Array:
    """(gaussians,): how much each counts in clustering."""
    return np.maximum(gmms.weights, 1e-6)


def _by_phones(members: Array, phone_of: Array, classes: Sequence[frozenset[int]]) -> Nested:
    """Split by the first class that divides the phones, and at last phone by phone."""
    phones = phone_of[members]
    for at, chosen in enumerate(classes):
        inside = np.isin(phones, list(chosen))
        if inside.any() and not inside.all():
            rest = classes[at + 1 :]
            return [_by_phones(members[side], phone_of, rest) for side in (inside, ~inside)]
    parts: list[Nested] = [members[phones == phone] for phone in np.unique(phones)]
    return parts if len(parts) > 1 else members


def make_tree(
    model: Model,
    max_leaves: int = 32,
    silence_phones: Sequence[int] | None = None,
    phone_classes: Sequence[Sequence[int]] | None = None,
) -> RegressionTree:
    """Makes a regression tree, as ``kaldi-mllr make-regtree`` does.

    The same input always gives the same tree. Centroid splitting of the means goes on up to
    ``max_leaves``.

    Parameters
    ----------
    model : Model
    max_leaves : int
        The most base classes.
    silence_phones : list of int, optional
        They become base class 0, directly under the root. By default they are the phones whose
        HMM can go backwards; pass ``()`` for no such branch.
    phone_classes : list of lists of int, optional
        The top of the tree follows these groups, largest first, down to single phones however
        many that makes.

    Returns
    -------
    RegressionTree

    Examples
    --------
    >>> km.make_tree(km.read_model("exp/tri1/final.mdl"), max_leaves=8)
    <RegressionTree: 8 base classes>
    """
    gmms, transitions = as_kind(model, Model, "model").gmms, model.transitions
    try:
        if not 1 <= operator.index(max_leaves) <= limits.TREE_NODES // 2:
            raise TypeError
        silence = transitions.likely_silence if silence_phones is None else silence_phones
        phones = tuple(map(operator.index, silence))
        phone_classes = phone_classes and [[*map(operator.index, g)] for g in phone_classes]
    except TypeError as error:
        raise KaldiMllrError(
            "make_tree takes whole numbers.\nGive max_leaves from 1 up, silence_phones as a list "
            "of phone numbers, and phone_classes as a list of such lists."
        ) from error
    check_phones(model, [*phones, *(phone for group in phone_classes or () for phone in group)])
    silent = model.pdfs_of(phones)[gmms.pdf_of]
    branch = bool(silent.any() and not silent.all() and max_leaves > 1)
    tree: Nested = np.flatnonzero(~(silent & branch))
    if phone_classes is not None:
        # A pdf that several phones share, as word-position variants do, goes with the lowest.
        phone_of = np.full(gmms.num_pdfs, transitions.phone_of.max())
        np.minimum.at(phone_of, transitions.pdf_of[1:], transitions.phone_of[1:])
        ordered = sorted(map(frozenset, phone_classes), key=len, reverse=True)
        tree = _by_phones(np.asarray(tree), phone_of[gmms.pdf_of], ordered)
    tree = split_leaves(tree, gmms.means, cluster_weights(gmms), max_leaves - branch)
    leaves, parents = flatten([np.flatnonzero(silent), tree] if branch else tree)
    classes = np.empty(gmms.num_gaussians, np.int64)
    for number, members in enumerate(leaves):
        classes[members] = number
    return RegressionTree.from_classes(parents, classes, gmms)


def check_phones(model: Model, phones: Sequence[int]) -> None:
    """Refuse phones that the model does not have."""
    if unknown := set(phones) - model.transitions.topology_of.keys():
        raise KaldiMllrError(
            f"the model has no phone {min(unknown)}.\n"
            "Take phone numbers from the lang folder that the model was trained with."
        )
