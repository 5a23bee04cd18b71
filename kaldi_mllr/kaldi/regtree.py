"""``<REGTREE>``, as ``gmm-make-regtree`` writes it."""

import numpy as np

from ..base import limits
from ..base.arguments import as_kind
from ..base.arrays import Array, bounds_of
from ..gmm.regtree import RegressionTree
from .files import FileName, read_object, write_object
from .stream import Reader, Writer

_CURE = 'Make the tree again with "kaldi-mllr make-regtree" or gmm-make-regtree.'


def _check_shape(reader: Reader, parents: Array, classes: int) -> None:
    root = len(parents) - 1
    wrong = (parents <= np.arange(root + 1)) | (parents > root)
    wrong[root] = parents[root] != root
    if wrong.any():
        node = wrong.argmax()
        raise reader.error(
            f"node {node} has the parent {parents[node]}, so the tree has a cycle or is not "
            "numbered from the leaves up to the root",
            _CURE,
        )
    if not np.array_equal(np.unique(parents[:-1]), np.arange(classes, root + 1)):
        raise reader.error("the tree's leaves are not its base classes", _CURE)


def _check_members(reader: Reader, members: Array) -> None:
    if members.min() < 0:
        raise reader.error("a Gaussian has a negative number", _CURE)
    ordered = members[np.lexsort(members.T[::-1])]
    before = np.vstack([[-1, -1], ordered[:-1]])
    step = ordered - before
    sound = np.where(step[:, 0] == 0, step[:, 1] == 1, (step[:, 0] == 1) & (ordered[:, 1] == 0))
    if not sound.all():
        at = sound.argmin()
        pdf, index = ordered[at]
        problem = "follows one that is missing" if step[at].any() else "is listed twice"
        raise reader.error(f"Gaussian {index} of pdf {pdf} {problem}", _CURE)


def parse_tree(reader: Reader) -> RegressionTree:
    reader.expect(b"<REGTREE>")
    reader.expect(b"<NUMNODES>")
    nodes = reader.count("nodes", limits.TREE_NODES, minimum=1)
    reader.expect(b"<PARENTS>")
    parents = reader.integer_vector("nodes", limits.TREE_NODES).astype(np.int64)
    if len(parents) != nodes:
        raise reader.error(f"it claims {nodes} nodes and lists {len(parents)}")
    for token in (b"</PARENTS>", b"<BASECLASSES>", b"<NUMBASECLASSES>"):
        reader.expect(token)
    count = reader.count("base classes", nodes, minimum=1)
    _check_shape(reader, parents, count)
    classes, room = [], limits.GAUSSIANS
    for number in range(count):
        reader.expect(b"<CLASS>")
        if reader.integer() != number:
            raise reader.error(f"base class {number} is out of place")
        size = reader.count("Gaussians", room, minimum=1)
        room -= size
        classes.append(reader.integers(2 * size).reshape(size, 2))
        reader.expect(b"</CLASS>")
    reader.expect(b"</BASECLASSES>")
    members = np.concatenate(classes).astype(np.int64)
    _check_members(reader, members)
    return RegressionTree(parents, np.array([len(pairs) for pairs in classes]), members)


def _write_tree(writer: Writer, tree: RegressionTree) -> None:
    writer.token("<REGTREE>")
    writer.field("<NUMNODES>", tree.num_nodes)
    writer.newline()
    writer.line("<PARENTS>")
    writer.integer_vector(tree.parents)
    writer.line("</PARENTS>")
    writer.line("<BASECLASSES>")
    writer.field("<NUMBASECLASSES>", tree.num_classes)
    writer.newline()
    for number, pairs in enumerate(np.split(tree.members, bounds_of(tree.sizes)[1:-1])):
        writer.field("<CLASS>", number, len(pairs))
        writer.newline()
        for pair in pairs.tolist():
            writer.integers(pair)
            writer.newline()
        writer.line("</CLASS>")
    writer.line("</BASECLASSES>")


def read_tree(name: FileName) -> RegressionTree:
    """Reads a regression tree, ours or ``gmm-make-regtree``'s.

    Parameters
    ----------
    name : path
        A file such as ``regtree``.

    Returns
    -------
    RegressionTree

    Examples
    --------
    >>> tree = km.read_tree("exp/tri1/regtree")
    """
    return read_object(name, parse_tree, "a regression tree (not the phonetic decision tree)")


def write_tree(name: FileName, tree: RegressionTree, binary: bool = True) -> None:
    """Writes a regression tree that Kaldi reads.

    Parameters
    ----------
    name : path
        The file to write.
    tree : RegressionTree
    binary : bool
        Kaldi's binary mode, or else its text mode.

    Examples
    --------
    >>> km.write_tree("copy.regtree", km.read_tree("exp/tri1/regtree"))
    """
    write_object(name, _write_tree, as_kind(tree, RegressionTree, "tree"), binary)
