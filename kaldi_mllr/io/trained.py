"""Priors and fuzzy weights as files. Each refuses a model that it was not trained for."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..errors import KaldiMllrError
from ..speaker.context import Setup
from ..speaker.trained_prior import Learned
from .files import FileName
from .store import Store, read_store

_PRIOR = "a prior"
_FUZZY = "fuzzy weights"


def identity_of(setup: Setup, with_tree: bool = True) -> dict[str, str]:
    model = {"model": setup.gmms.fingerprint}
    return model | {"tree": setup.tree.fingerprint} if with_tree else model


def prior_store(learned: Learned, setup: Setup, space: str) -> Store:
    facts = identity_of(setup, with_tree=False) | {"space": space}
    return Store(_PRIOR, facts, {name: np.asarray(part) for name, part in vars(learned).items()})


def read_prior(name: FileName, setup: Setup, space: str) -> Learned:
    store, dim = read_store(name, _PRIOR), setup.gmms.dim
    cure = f'Train one for this model with "kaldi-mllr train-prior --space={space}".'
    store.demand(_PRIOR, cure, space=space, **identity_of(setup, with_tree=False))
    return Learned(
        store.array("speakers"),
        store.array("rows", dim, dim + 1, dim + 1),
        store.array("directions", -1, dim, dim + 1),
        store.array("factors", -1, setup.gmms.num_pdfs),
    )


def fuzzy_store(nodes: Array, weights: Array, setup: Setup, structure: str) -> Store:
    facts = identity_of(setup) | {"structure": structure}
    return Store(_FUZZY, facts, {"nodes": nodes, "weights": weights})


def fuzzy_of(store: Store, setup: Setup) -> tuple[Array, Array]:
    """The nodes whose transforms are mixed, and each base class's weights."""
    cure = 'Train them for this model and tree with "kaldi-mllr train-regtree --fuzzy=true".'
    store.demand(_FUZZY, cure, **identity_of(setup))
    nodes = store.array("nodes", -1).astype(np.int64)
    if not len(nodes) or nodes.min() < 0 or nodes.max() > setup.tree.root:
        raise KaldiMllrError(f"{store.name} names nodes that the tree does not have.\n{cure}")
    return nodes, store.array("weights", setup.tree.num_classes, len(nodes))


def read_fuzzy_weights(
    name: FileName, setup: Setup, structure: str | None
) -> tuple[tuple[Array, Array], str]:
    """The weights, and the structure they were trained for; any that is given must agree."""
    store = read_store(name, _FUZZY)
    weights, trained = fuzzy_of(store, setup), store.facts.get("structure", "")
    # A mask's file may have moved, and a stored file never decides which other files are opened.
    masked = trained.startswith("mask:")
    if (structure or "").startswith("mask:") != masked or (
        not masked and structure not in (None, trained)
    ):
        raise KaldiMllrError(
            f"{store.name} was trained for another structure.\nGive --structure={trained}."
        )
    return weights, structure or trained
