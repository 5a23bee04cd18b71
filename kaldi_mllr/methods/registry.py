"""From options to an estimator. A new method is one file and one line of ``METHODS``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array
from ..base.option import number_list
from ..errors import KaldiMllrError
from ..speaker.adaptation import Adaptation
from ..speaker.context import Setup
from ..speaker.data import Speech
from ..speaker.trained_prior import Learned
from .bayes.feature_space import FeatureAuto
from .bayes.model_space import ModelAuto
from .feature_space import estimate_masked
from .fuzzy import estimate_fuzzy
from .iteration import Estimator
from .mdl import estimate_mdl
from .options import Options
from .pc import Components, model_scatter
from .structures import Structure, named_mask
from .tying import Tying

_DEFAULT_STRUCTURE = {"structured": "band-3", "fuzzy": "blocks-3"}
# Principal components leave about this share of the parameters in effect.
_PC_COUNT_SHARE = 1 / 3
_KALDI_MIN_COUNT = {"model": 1000.0, "feature": 500.0}


@dataclass(frozen=True, eq=False)
class Resources:
    """The contents of the files that the options name."""

    masks: dict[str, Array] = field(default_factory=dict)
    lda: Array | None = None
    learned: Learned | None = None
    fuzzy: tuple[Array, Array] | None = None


def structure_names(options: Options) -> list[str]:
    if options.method.startswith("mdl"):
        return [name.strip() for name in options.candidates.split(",")]
    return [options.structure or _DEFAULT_STRUCTURE.get(options.method, "full")]


def _for_each(text: str | None, flag: str, count: int) -> list[int | None]:
    values: list[int | None] = list(number_list(text, flag, "150,300,550,1500")) or [None]
    if len(values) not in (1, count):
        raise KaldiMllrError(
            f"--{flag} has {len(values)} numbers for {count} structures.\n"
            "Give one number, or one for each of --candidates."
        )
    return values * (count // len(values))


def _components(
    plain: Structure, kind: str, setup: Setup, options: Options, count: float | None
) -> Components:
    if options.space == "feature" or not plain.mask[:, -1].all() or not plain.mask[:, :-1].any():
        raise KaldiMllrError(
            f"{kind} needs model space, and a structure with a free matrix and every bias free.\n"
            "Use --space=model with --structure=full or blocks-N."
        )
    return Components(
        kind if plain.name == "full" else f"{kind} {plain.name}",
        plain.mask,
        plain.min_count * _PC_COUNT_SHARE if count is None else count,
        plain.min_gaussians,
        weighted=kind == "wpc",
        towards_identity=options.pc_target == "identity",
        scatter_of_model=model_scatter(setup.gmms) if options.pc_basis == "model" else None,
        components=options.pc_components,
        share=options.pc_share,
        k=options.wpc_k,
        rank=options.wpc_rank,
    )


def make_structures(setup: Setup, options: Options, resources: Resources) -> list[Structure]:
    names, structures = structure_names(options), list[Structure]()
    counts = _for_each(options.min_counts, "min-counts", len(names))
    gaussians = _for_each(options.min_gaussians, "min-gaussians", len(names))
    for name, own_count, seen in zip(names, counts, gaussians, strict=True):
        kind = name if options.method.startswith("mdl") else options.method
        kind = kind if kind in ("pc", "wpc") else ""
        name = "full" if name == kind else name
        mask = resources.masks.get(name)
        mask = named_mask(name, setup.gmms.dim) if mask is None else mask
        count = own_count if options.mllr_min_count is None else options.mllr_min_count
        default = _KALDI_MIN_COUNT[options.space] if options.method == "full" else mask.sum()
        if seen is None:
            kept = options.pc_components if kind == "pc" else None
            seen = min(int(mask.sum(axis=1).max()), (kept or setup.gmms.dim) + 1)
        plain = Structure(name, mask, float(default) if count is None else count, seen)
        structures.append(_components(plain, kind, setup, options, count) if kind else plain)
    return structures


def _single(setup: Setup, options: Options, resources: Resources) -> Estimator:
    structures = make_structures(setup, options, resources)
    if options.space == "feature":
        return lambda speech: estimate_masked(speech, structures, options)
    (structure,) = structures

    def estimate(speech: Speech) -> Adaptation:
        tying = Tying(speech, options)
        tied = tying(structure)
        adaptation = tying.result(tied.transforms, **tied.describe())
        if isinstance(structure, Components) and tied.used:
            values = structure.spectrum(tying.equations[tied.used[-1]].packed)[0]
            shares = values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300)
            return adaptation.noting(eigenvalues=shares.mean(axis=0).tolist())
        return adaptation

    return estimate


def _mdl(setup: Setup, options: Options, resources: Resources) -> Estimator:
    structures = make_structures(setup, options, resources)
    estimate = estimate_masked if options.space == "feature" else estimate_mdl
    return lambda speech: estimate(speech, structures, options)


def _fuzzy(setup: Setup, options: Options, resources: Resources) -> Estimator:
    (structure,) = make_structures(setup, options, resources)
    return lambda speech: estimate_fuzzy(speech, structure, options, resources.fuzzy)


def make_auto(setup: Setup, options: Options, resources: Resources) -> ModelAuto | FeatureAuto:
    kind = FeatureAuto if options.space == "feature" else ModelAuto
    return kind(setup, resources.lda, resources.learned)


METHODS: dict[str, Callable[[Setup, Options, Resources], Estimator]] = {
    "auto": make_auto,
    "full": _single,
    "structured": _single,
    "pc": _single,
    "wpc": _single,
    "mdl": _mdl,
    "mdl-average": _mdl,
    "fuzzy": _fuzzy,
}
