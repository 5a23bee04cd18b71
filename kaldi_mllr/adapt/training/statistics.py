"""Training over speakers, as accumulate, sum and update: priors, trees and fuzzy weights."""

import contextlib
import hashlib
import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.pool import ordered_map
from ...errors import KaldiMllrError
from ...estimators.auto.feature_space import FeatureSpaceAuto
from ...estimators.auto.model_space import ModelSpaceAuto
from ...estimators.auto.trained_prior import Sums, add_sums, estimate_prior
from ...estimators.candidates import make_structures
from ...estimators.clustering import fuzzy_sums, open_splits, swap_classes, swap_gains
from ...estimators.context import ModelContext
from ...estimators.equations import TreeEquations
from ...estimators.fuzzy import level_weights, solve_weights
from ...estimators.method import MethodInputs
from ...gmm.regtree import RegressionTree
from ...gmm.stats import Stats
from ...kaldi.speaker import Speaker
from ..speaker_adapter import SpeakerAdapter
from ..stored.store import Store
from ..stored.trained import fuzzy_store, identity_of, prior_store

log = logging.getLogger(__name__)
KIND = "training statistics"
CURE = "Accumulate again, with the same model, tree and options in every job."
# A speaker with less says more about the prior it was estimated under than about speakers.
_MIN_FRAMES = 100
# In squared standard deviations. One such speaker would outweigh all the others.
_OUTLIER = 100.0
_AUTO: dict[str, Callable[[MethodInputs], ModelSpaceAuto | FeatureSpaceAuto]] = {
    "model": ModelSpaceAuto,
    "feature": FeatureSpaceAuto,
}


def _total(parts: Iterable[Sums | None], metadata: dict[str, str]) -> Store:
    total: Sums = {}
    for part in filter(None, parts):
        total = add_sums(total, part) if total else part
    if not total:
        raise KaldiMllrError(
            f"no speaker has the {_MIN_FRAMES} frames that training needs.\n"
            "Give --spk2utt and the training data."
        )
    return Store(KIND, metadata, total)


def accumulate_prior(adapter: SpeakerAdapter, speakers: Iterable[Speaker], workers: int) -> Store:
    """Sums of the speakers' transforms and offsets."""
    auto = _AUTO[adapter.options.space](adapter.inputs)

    def work(speaker: Speaker) -> Sums | None:
        speech = adapter.speech(speaker.utterances, speaker.initial)
        if speech.frames < _MIN_FRAMES:
            return None
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            sums = auto.sums(speech)
            if all((np.abs(part) < _OUTLIER).all() for part in sums.values()):
                return sums
        log.warning('skipping "%s", who is implausibly far from the model', speaker.key)
        return None

    parts = ordered_map(work, speakers, workers, lambda speaker: speaker.utterances.in_memory)
    with contextlib.closing(parts):
        metadata = {"task": "prior", "space": adapter.options.space}
        return _total(parts, metadata | identity_of(adapter.context, with_tree=False))


def _accumulate(
    adapter: SpeakerAdapter,
    context: ModelContext,
    speakers: Iterable[Stats],
    workers: int,
    sums: Callable[[TreeEquations], Sums],
    **metadata: str,
) -> Store:
    def work(stats: Stats) -> Sums | None:
        if stats.frames < _MIN_FRAMES:
            return None
        base = {"frames": stats.frames, "unadapted": stats.auxiliary(context.gmms)}
        return sums(TreeEquations(context, stats)) | {k: np.array(v) for k, v in base.items()}

    metadata |= identity_of(context) | {"structure": str(adapter.inputs.values["structure"])}
    with contextlib.closing(ordered_map(work, speakers, workers)) as parts:
        return _total(parts, metadata)


def accumulate_tree(
    adapter: SpeakerAdapter,
    tree: RegressionTree,
    level: int,
    speakers: Iterable[Stats],
    workers: int,
) -> Store:
    """What each base class would gain on the other side of its split at ``level``."""
    context = replace(adapter.context, tree=tree)
    (structure,) = make_structures(adapter.inputs)
    splits = open_splits(context, level)

    def sums(equations: TreeEquations) -> Sums:
        return {"gains": swap_gains(equations, structure, splits)}

    listed = " ".join(map(str, splits))
    return _accumulate(adapter, context, speakers, workers, sums, task="tree", splits=listed)


def accumulate_fuzzy(
    adapter: SpeakerAdapter,
    start: tuple[Array, Array] | None,
    level: int,
    speakers: Iterable[Stats],
    workers: int,
) -> Store:
    """``start`` is nodes and weights; without it, training starts from the tree at ``level``."""
    context, joint = adapter.context, adapter.inputs.values["fuzzy_solver"] == "joint"
    (structure,) = make_structures(adapter.inputs)
    nodes, weights = start or level_weights(context.tree, level)

    def sums(equations: TreeEquations) -> Sums:
        terms = fuzzy_sums(equations, structure, nodes, weights, joint)
        # The start rides along as a sum, so that the update needs no further file.
        return terms | {"start": weights, "speakers": np.ones(())}

    metadata = {
        "nodes": " ".join(map(str, nodes)),
        "start": hashlib.sha256(weights.data).hexdigest(),
    }
    return _accumulate(adapter, context, speakers, workers, sums, task="fuzzy", **metadata)


def _log_auxiliary(total: Store, gain: float, more: str = "") -> None:
    frames = float(total.array("frames"))
    value = (float(total.array("unadapted")) + gain) / frames
    log.info("Auxiliary function %.5f per frame (gain %.5f)%s.", value, gain / frames, more)


def update_prior(context: ModelContext, total: Store) -> Store:
    """The prior, ready to be written."""
    total.require(KIND, CURE, task="prior", **identity_of(context, with_tree=False))
    trained = estimate_prior(total.arrays)
    log.info("Learned a prior from %d speakers.", total.array("speakers"))
    return prior_store(trained, context, total.metadata["space"])


def update_tree(context: ModelContext, total: Store) -> RegressionTree:
    """The tree after the swaps; the same object if no class moves."""
    total.require(KIND, CURE, task="tree", **identity_of(context))
    splits = list(map(int, total.metadata["splits"].split()))
    tree, gain, moved = swap_classes(
        context, splits, total.array("gains", context.tree.num_classes, -1)
    )
    if not splits:
        log.info("No split at this depth can trade classes.")
    else:
        depth = context.tree.depths[splits[0]]
        _log_auxiliary(total, gain, f" at depth {depth}; {moved:.1%} of the base classes swap")
    return tree if moved else context.tree


def update_fuzzy(context: ModelContext, total: Store) -> Store:
    """The weights, ready to be written."""
    total.require(KIND, CURE, task="fuzzy", **identity_of(context))
    nodes = np.array(total.metadata["nodes"].split(), int)
    shape = (context.tree.num_classes, len(nodes))
    start = total.array("start", *shape) / total.array("speakers")
    grams, targets = total.array("grams", *shape, len(nodes)), total.array("targets", *shape)
    if not grams.any():
        raise KaldiMllrError(
            "no training speaker has enough speech for a transform at that depth.\n"
            "Lower --level, or choose a smaller --structure."
        )
    _log_auxiliary(total, float(total.array("gain")))
    weights = solve_weights(grams, targets, start)
    return fuzzy_store(nodes, weights, context, total.metadata["structure"])
