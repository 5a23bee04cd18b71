"""Training over speakers, as accumulate, sum and update: priors, trees and fuzzy weights."""

from __future__ import annotations

import contextlib
import hashlib
import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..acoustic.stats import Stats
from ..adapt.estimator import Engine
from ..base.arrays import Array
from ..base.parallel import ordered_map
from ..data.speaker import Speaker
from ..errors import KaldiMllrError
from ..io.store import Store
from ..io.trained import fuzzy_store, identity_of, prior_store
from ..methods.bayes.trained_prior import Sums, add_sums, learn
from ..methods.equations import TreeEquations
from ..methods.fuzzy import level_weights, solve_weights
from ..methods.registry import make_auto, make_structures
from ..regtree.tree import RegressionTree
from ..speaker.context import Setup
from .clustering import fuzzy_sums, open_splits, swap_classes, swap_gains

log = logging.getLogger(__name__)
KIND = "training statistics"
_CURE = "Accumulate again, with the same model, tree and options in every job."
# A speaker with less says more about the prior it was estimated under than about speakers.
_MIN_FRAMES = 100
# In squared standard deviations. One such speaker would outweigh all the others.
_OUTLIER = 100.0


def add(first: Store, second: Store) -> Store:
    second.demand(KIND, _CURE, **first.facts)
    for name, array in first.arrays.items():
        second.array(name, *((-1, *array.shape[1:]) if name.startswith("sketch") else array.shape))
    return replace(first, arrays=add_sums(first.arrays, second.arrays))


def _total(parts: Iterable[Sums | None], facts: dict[str, str]) -> Store:
    total: Sums = {}
    for part in filter(None, parts):
        total = add_sums(total, part) if total else part
    if not total:
        raise KaldiMllrError(
            f"no speaker has the {_MIN_FRAMES} frames that training needs.\n"
            "Give --spk2utt and the training data."
        )
    return Store(KIND, facts, total)


def accumulate_prior(engine: Engine, speakers: Iterable[Speaker], workers: int) -> Store:
    auto = make_auto(engine.setup, engine.options, engine.resources)

    def work(speaker: Speaker) -> Sums | None:
        speech = engine.speech(speaker.utterances, speaker.initial)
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
        facts = {"task": "prior", "space": engine.options.space}
        return _total(parts, facts | identity_of(engine.setup, with_tree=False))


def _accumulate(
    engine: Engine,
    setup: Setup,
    speakers: Iterable[Stats],
    workers: int,
    sums: Callable[[TreeEquations], Sums],
    **facts: str,
) -> Store:
    def work(stats: Stats) -> Sums | None:
        if stats.frames < _MIN_FRAMES:
            return None
        base = {"frames": stats.frames, "unadapted": stats.auxiliary(setup.gmms)}
        return sums(TreeEquations(setup, stats)) | {k: np.array(v) for k, v in base.items()}

    facts |= identity_of(setup) | {"structure": str(engine.options.structure)}
    with contextlib.closing(ordered_map(work, speakers, workers)) as parts:
        return _total(parts, facts)


def accumulate_tree(
    engine: Engine, tree: RegressionTree, level: int, speakers: Iterable[Stats], workers: int
) -> Store:
    setup = replace(engine.setup, tree=tree)
    (structure,) = make_structures(setup, engine.options, engine.resources)
    splits = open_splits(setup, level)

    def sums(equations: TreeEquations) -> Sums:
        return {"gains": swap_gains(equations, structure, splits)}

    listed = " ".join(map(str, splits))
    return _accumulate(engine, setup, speakers, workers, sums, task="tree", splits=listed)


def accumulate_fuzzy(
    engine: Engine, start: tuple[Array, Array] | None, speakers: Iterable[Stats], workers: int
) -> Store:
    """``start`` is nodes and weights; without it, training starts from hard clustering."""
    setup, options = engine.setup, engine.options
    (structure,) = make_structures(setup, options, engine.resources)
    nodes, weights = start or level_weights(setup.tree, options.level)

    def sums(equations: TreeEquations) -> Sums:
        own = fuzzy_sums(equations, structure, nodes, weights, options.fuzzy_solver == "joint")
        # The start rides along as a sum, so that the update needs no further file.
        return own | {"start": weights, "speakers": np.ones(())}

    facts = {"nodes": " ".join(map(str, nodes)), "start": hashlib.sha256(weights.data).hexdigest()}
    return _accumulate(engine, setup, speakers, workers, sums, task="fuzzy", **facts)


def _log_auxiliary(total: Store, gain: float, more: str = "") -> None:
    frames = float(total.array("frames"))
    value = (float(total.array("unadapted")) + gain) / frames
    log.info("Auxiliary function %.5f per frame (gain %.5f)%s.", value, gain / frames, more)


def update_prior(setup: Setup, total: Store) -> Store:
    total.demand(KIND, _CURE, task="prior", **identity_of(setup, with_tree=False))
    learned = learn(total.arrays)
    log.info("Learned a prior from %d speakers.", total.array("speakers"))
    return prior_store(learned, setup, total.facts["space"])


def update_tree(setup: Setup, total: Store) -> RegressionTree:
    total.demand(KIND, _CURE, task="tree", **identity_of(setup))
    splits = list(map(int, total.facts["splits"].split()))
    tree, gain, moved = swap_classes(
        setup, splits, total.array("gains", setup.tree.num_classes, -1)
    )
    if not splits:
        log.info("No split at this depth can trade classes.")
    else:
        depth = setup.tree.depths[splits[0]]
        _log_auxiliary(total, gain, f" at depth {depth}; {moved:.1%} of the base classes swap")
    return tree if moved else setup.tree


def update_fuzzy(setup: Setup, total: Store) -> Store:
    total.demand(KIND, _CURE, task="fuzzy", **identity_of(setup))
    nodes = np.array(total.facts["nodes"].split(), int)
    shape = (setup.tree.num_classes, len(nodes))
    start = total.array("start", *shape) / total.array("speakers")
    grams, targets = total.array("grams", *shape, len(nodes)), total.array("targets", *shape)
    if not grams.any():
        raise KaldiMllrError(
            "no training speaker has enough speech for a transform at that depth.\n"
            "Lower --level, or choose a smaller --structure."
        )
    _log_auxiliary(total, float(total.array("gain")))
    weights = solve_weights(grams, targets, start)
    return fuzzy_store(nodes, weights, setup, total.facts["structure"])
