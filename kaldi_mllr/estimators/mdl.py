"""Choosing or averaging structures by description length (Cui and Alwan, III and IV)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.options import OptionGroup, option
from .adaptation import Adaptation, Transforms
from .candidates import make_structures
from .method import Estimator, MethodInputs
from .speech import SpeakerData
from .structures import Structure
from .tying import Tied, Tying


@dataclass(frozen=True, kw_only=True)
class MdlOptions(OptionGroup):
    """For choosing among structures."""

    candidates: str = option(
        "band-3,band-7,blocks-3,full", "For mdl and mdl-average: structures, pc or wpc."
    )
    min_counts: str | None = option(
        None, "Frames that each candidate needs, as in 150,300,550,1500.", exclusive=True
    )
    mdl_data: str = option(
        "stats",
        "For mdl and mdl-average: compute the cost of the speech from its statistics, or by "
        "scoring its frames again.",
        ("stats", "frames"),
    )


@dataclass(frozen=True, kw_only=True)
class AverageOptions(OptionGroup):
    """For averaging them."""

    eta: float = option(
        2.0, "How strongly mdl-average favours the candidates with the lowest cost.", maximum=700
    )


class CodeLength(NamedTuple):
    """In nats: the data given the transforms, the transforms, and who uses which (eq. 14)."""

    l1: float
    l2: float
    l3: float


def parameter_length(parameters: float, frames: float) -> float:
    """Eq. 16, for one transform."""
    return 0.5 * parameters * float(np.log(max(frames, 1)))


def integer_length(labels: Array) -> Array:
    """The universal code length of positive integers, in nats (eq. 20)."""
    bits = np.log2(labels)
    return np.asarray(np.log(2) * (2 + bits + 2 * np.log2(np.maximum(bits, 1))))


def mdl_weights(lengths: Array, eta: float | None) -> Array:
    """Eq. 21 and 22; without ``eta``, all weight goes to the shortest."""
    if eta is None:
        return np.eye(len(lengths))[lengths.argmin()]
    weights = np.exp(-eta * (lengths - lengths.min()) / (np.ptp(lengths) or 1))
    return np.asarray(weights / weights.sum())


def weigh(
    names: list[str], lengths: list[CodeLength], eta: float | None
) -> tuple[Array, list[dict[str, Any]]]:
    """The candidates' weights, and a record of each."""
    weights = mdl_weights(np.array([sum(length) for length in lengths]), eta)
    return weights, [
        {"structure": name, **length._asdict(), "length": sum(length), "weight": float(weight)}
        for name, length, weight in zip(names, lengths, weights, strict=True)
    ]


def _code_length(speech: SpeakerData, tied: Tied, counts: Array, l1: float) -> CodeLength:
    l2 = sum(parameter_length(tied.solutions[n].parameters, counts[n]) for n in tied.used)
    # The paper leaves the numbering open. Giving the shortest codes to the transforms with the
    # most Gaussians makes the length minimal, and independent of how the tree is numbered.
    gaussians = np.sort(np.bincount(tied.transforms.of_class, speech.context.tree.sizes))[::-1]
    return CodeLength(l1, l2, float(gaussians @ integer_length(1 + np.arange(len(gaussians)))))


def estimate_mdl(
    speech: SpeakerData, structures: Sequence[Structure], inputs: MethodInputs
) -> Adaptation:
    """The structure with the shortest description, or with ``eta`` an average of all."""
    tying, context = Tying(speech, inputs), speech.context
    tied = [candidate for candidate in map(tying, structures) if candidate.used]
    if not tied:
        return context.identity("model")
    unadapted, lengths = speech.stats.auxiliary(context.gmms), []
    for candidate in tied:
        if inputs.values["mdl_data"] == "frames":
            adapted = replace(speech.with_adaptation(Adaptation(candidate.transforms)), hard=False)
            l1 = -adapted.log_likelihood()
        else:
            l1 = -unadapted - tying.gain(candidate.transforms)
        lengths.append(_code_length(speech, candidate, tying.equations.counts, l1))
    weights, records = weigh(
        [candidate.structure.name for candidate in tied], lengths, inputs.values.get("eta")
    )
    chosen = [(weight, c.transforms) for weight, c in zip(weights, tied, strict=True) if weight]
    # Base classes that agree in every candidate share one averaged transform (eq. 23).
    choices = np.stack([transforms.of_class for _, transforms in chosen], axis=1)
    patterns, of_class = np.unique(choices, axis=0, return_inverse=True)
    matrices = np.sum([w * t.matrices[patterns[:, i]] for i, (w, t) in enumerate(chosen)], axis=0)
    candidates = [record | c.describe() for record, c in zip(records, tied, strict=True)]
    return tying.result(
        Transforms(matrices, of_class.ravel()),
        candidates=candidates,
        nodes=tied[int(weights.argmax())].used,
    )


def build_mdl(inputs: MethodInputs) -> Estimator:
    structures = make_structures(inputs)
    return lambda speech: estimate_mdl(speech, structures, inputs)
