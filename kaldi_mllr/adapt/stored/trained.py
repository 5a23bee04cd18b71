"""Priors and fuzzy weights as files. Each refuses a model that it was not trained for."""

import numpy as np

from ...base.arrays import Array
from ...errors import KaldiMllrError
from ...estimators.context import ModelContext
from ...estimators.trained_prior import TrainedPrior
from ...gmm.model import Gmms
from ...kaldi.files import FileName
from .store import Store, read_store

_PRIOR = "a prior"
_FUZZY = "fuzzy weights"


def identity_of(context: ModelContext, with_tree: bool = True) -> dict[str, str]:
    """The fingerprints by which a stored file knows its model and tree."""
    model = {"model": context.gmms.fingerprint}
    return model | {"tree": context.tree.fingerprint} if with_tree else model


def prior_store(trained: TrainedPrior, context: ModelContext, space: str) -> Store:
    metadata = identity_of(context, with_tree=False) | {"space": space}
    return Store(_PRIOR, metadata, {name: np.asarray(part) for name, part in vars(trained).items()})


def read_prior(name: FileName, context: ModelContext, space: str) -> TrainedPrior:
    store, dim = read_store(name, _PRIOR), context.gmms.dim
    cure = f'Train one for this model with "kaldi-mllr train-prior --space={space}".'
    store.require(_PRIOR, cure, space=space, **identity_of(context, with_tree=False))
    return TrainedPrior(
        store.array("speakers"),
        store.array("rows", dim, dim + 1, dim + 1),
        store.array("directions", -1, dim, dim + 1),
        store.array("factors", -1, context.gmms.num_pdfs),
    )


def fuzzy_store(nodes: Array, weights: Array, context: ModelContext, structure: str) -> Store:
    metadata = identity_of(context) | {"structure": structure}
    return Store(_FUZZY, metadata, {"nodes": nodes, "weights": weights})


def fuzzy_of(store: Store, context: ModelContext) -> tuple[Array, Array]:
    """The nodes whose transforms are mixed, and each base class's weights."""
    cure = 'Train them for this model and tree with "kaldi-mllr train-regtree --fuzzy=true".'
    store.require(_FUZZY, cure, **identity_of(context))
    nodes = store.array("nodes", -1).astype(np.int64)
    if not len(nodes) or nodes.min() < 0 or nodes.max() > context.tree.root:
        raise KaldiMllrError(f"{store.name} names nodes that the tree does not have.\n{cure}")
    return nodes, store.array("weights", context.tree.num_classes, len(nodes))


def read_fuzzy_weights(
    name: FileName, context: ModelContext, structure: str | None
) -> tuple[tuple[Array, Array], str]:
    """The weights, and the structure they were trained for; any that is given must agree."""
    store = read_store(name, _FUZZY)
    weights, trained = fuzzy_of(store, context), store.metadata.get("structure", "")
    # A mask's file may have moved, and a stored file never decides which other files are opened.
    masked = trained.startswith("mask:")
    if (structure or "").startswith("mask:") != masked or (
        not masked and structure not in (None, trained)
    ):
        raise KaldiMllrError(
            f"{store.name} was trained for another structure.\nGive --structure={trained}."
        )
    return weights, structure or trained


def is_prior_for(name: FileName, gmms: Gmms) -> bool:
    return read_store(name, _PRIOR).metadata.get("model") == gmms.fingerprint
