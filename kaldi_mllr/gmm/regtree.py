"""A regression tree over a model's Gaussians."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array, bounds_of
from ..errors import KaldiMllrError
from .model import Gmms


@dataclass(frozen=True, eq=False)
class RegressionTree:
    """A regression tree, which groups Gaussians that may share a transform.

    Its leaves are the base classes. ``make_tree`` and ``read_tree`` return one.

    Parameters
    ----------
    parents : ndarray of shape (nodes,)
        As in Kaldi, leaves come first, parents follow their children, and the root is its own.
    sizes : ndarray of shape (base classes,)
        The number of Gaussians in each base class.
    members : ndarray of shape (gaussians, 2)
        Each Gaussian's pdf and its index in that pdf, one base class after the other.

    Examples
    --------
    >>> km.make_tree(km.read_model("exp/tri1/final.mdl"), max_leaves=3).parents.tolist()
    [4, 3, 3, 4, 4]
    """

    parents: Array
    sizes: Array
    members: Array

    def __repr__(self) -> str:
        return f"<RegressionTree: {self.num_classes} base classes>"

    @property
    def num_nodes(self) -> int:
        return len(self.parents)

    @property
    def num_classes(self) -> int:
        return len(self.sizes)

    @property
    def root(self) -> int:
        return self.num_nodes - 1

    @cached_property
    def children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in range(self.num_nodes)]
        for node, parent in enumerate(self.parents[:-1].tolist()):
            children[parent].append(node)
        return children

    @cached_property
    def depths(self) -> Array:
        depths = np.zeros(self.num_nodes, np.int64)
        for node in range(self.root - 1, -1, -1):
            depths[node] = depths[self.parents[node]] + 1
        return depths

    @cached_property
    def spans(self) -> Array:
        """(nodes, 2): each node's leaves, as a range in depth-first order."""
        widths = self.totals(np.ones(self.num_classes, np.int64))
        starts = np.zeros(self.num_nodes, np.int64)
        for node in range(self.root, self.num_classes - 1, -1):
            children = self.children[node]
            starts[children] = starts[node] + bounds_of(widths[children])[:-1]
        return np.stack([starts, starts + widths], axis=1)

    @cached_property
    def leaf_order(self) -> Array:
        return np.argsort(self.spans[: self.num_classes, 0])

    def leaves(self, node: int) -> Array:
        return self.leaf_order[self.spans[node, 0] : self.spans[node, 1]]

    def totals(self, per_class: Array) -> Array:
        """Sum a quantity of the base classes up the tree: (classes, ...) to (nodes, ...)."""
        totals = np.zeros((self.num_nodes, *per_class.shape[1:]), per_class.dtype)
        totals[: self.num_classes] = per_class
        for node, parent in enumerate(self.parents[:-1].tolist()):
            totals[parent] += totals[node]
        return totals

    def lowest(self, allowed: Array) -> Array:
        """For each base class its lowest allowed ancestor, itself included, or -1."""
        chosen = np.where(allowed, np.arange(self.num_nodes), -1).tolist()
        parents = self.parents.tolist()
        for node in range(self.root - 1, -1, -1):
            if chosen[node] < 0:
                chosen[node] = chosen[parents[node]]
        return np.array(chosen[: self.num_classes])

    def classes_of(self, gmms: Gmms, name: str = "the regression tree") -> Array:
        """(gaussians,): each Gaussian's base class. Refuses a tree of another model."""
        pdfs, within = self.members.T
        if (
            len(pdfs) != gmms.num_gaussians
            or pdfs.max() >= gmms.num_pdfs
            or (within >= gmms.sizes[pdfs]).any()
        ):
            raise KaldiMllrError(
                f"{name} does not fit the model: it lists {len(pdfs)} Gaussians in "
                f"{pdfs.max() + 1} pdfs, and the model has {gmms.num_gaussians} in "
                f"{gmms.num_pdfs}, or shares them out differently.\n"
                'Make a tree for this model with "kaldi-mllr make-regtree".'
            )
        classes = np.empty(len(pdfs), np.int64)
        classes[gmms.bounds[pdfs] + within] = np.repeat(np.arange(self.num_classes), self.sizes)
        return classes

    @cached_property
    def fingerprint(self) -> str:
        parts = (self.parents, self.sizes, self.members)
        return hashlib.sha256(b"".join(p.astype("<i8").tobytes() for p in parts)).hexdigest()[:32]

    @staticmethod
    def from_classes(parents: Array, classes: Array, gmms: Gmms) -> RegressionTree:
        order = np.argsort(classes, kind="stable")
        pdfs = gmms.pdf_of[order]
        members = np.stack([pdfs, order - gmms.bounds[pdfs]], axis=1)
        return RegressionTree(parents, np.bincount(classes), members)
