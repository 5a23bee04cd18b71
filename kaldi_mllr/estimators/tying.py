"""Which tree node's transform each base class uses (Gales, sections 2.2 and 5.1)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base.affine import unit_transform
from ..base.arrays import Array
from ..base.options import OptionGroup, option
from .adaptation import Adaptation, Transforms
from .equations import TreeEquations
from .method import MethodInputs
from .speech import SpeakerData
from .structures import Solution, Structure

# The share of its minimum count that a transform of speech must have from speech. Under
# cross-validation, which has no minimum, it is a share of its entries.
_MIN_SPEECH_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class TyingOptions(OptionGroup):
    """For the methods that tie transforms by the regression tree."""

    tying: str = option(
        "threshold",
        "How the tree's nodes are chosen.",
        ("threshold", "fixed", "cv"),
        exclusive=True,
        model_only=True,
    )
    level: int = option(
        2, "The depth for --tying=fixed; the root is 0.", used=lambda o: o["tying"] == "fixed"
    )
    min_gaussians: str | None = option(
        None,
        "Gaussians that a transform must have seen: one number, or one for each candidate. By "
        "default the length of its longest row.",
        exclusive=True,
    )
    mllr_use_regtree: bool = option(
        True,
        "If false, each base class has its own transform or none, as in Kaldi.",
        exclusive=True,
        used=lambda o: o["space"] == "model",
    )
    criterion: str = option(
        "likelihood",
        "least-squares takes each frame's best Gaussian and ignores the variances.",
        ("likelihood", "least-squares"),
        exclusive=True,
        model_only=True,
    )


@dataclass(frozen=True, eq=False)
class Tied:
    """``nodes`` gives each base class a node that is in ``solutions``, or -1 for none."""

    structure: Structure
    nodes: Array
    solutions: dict[int, Solution]

    @cached_property
    def used(self) -> list[int]:
        return [node for node in np.unique(self.nodes).tolist() if node >= 0]

    @cached_property
    def transforms(self) -> Transforms:
        identity = unit_transform(len(self.structure.mask))
        nodes, of_class = np.unique(self.nodes, return_inverse=True)
        matrices = [identity + (self.solutions[n].change if n >= 0 else 0) for n in nodes.tolist()]
        return Transforms(np.array(matrices), of_class)

    def describe(self) -> dict[str, Any]:
        return {"structure": self.structure.name, "nodes": self.used}


def has_enough_speech(equations: TreeEquations, structure: Structure) -> Array:
    """(nodes,) booleans: where there are frames and Gaussians enough for the structure."""
    # Running sums round: a node with exactly the minimum count must pass.
    return np.asarray(
        (equations.counts >= structure.min_count - 1e-3)
        & (equations.counts > 0)
        & (equations.seen >= structure.min_gaussians)
    )


def _kaldi_refuses(equations: TreeEquations, node: int) -> bool:
    """Kaldi's bound on the condition number: costly, and in reach only with few Gaussians."""
    if equations.seen[node] > 2.5 * equations.means.shape[1]:
        return False
    values = np.linalg.eigvalsh(equations[node].gram)
    return bool((values[:, -1] > 1e9 * values[:, 0]).any())


def tie_lowest(
    equations: TreeEquations, structure: Structure, allowed: Array, as_kaldi: bool = False
) -> Tied:
    """Each base class takes its lowest allowed ancestor; a singular node yields to its parent."""
    allowed, solutions = allowed.copy(), dict[int, Solution]()
    while True:
        nodes = equations.tree.lowest(allowed)
        pending = [n for n in np.unique(nodes).tolist() if n >= 0 and n not in solutions]
        if not pending:
            return Tied(structure, nodes, solutions)
        for node in pending:
            solution = structure.solve(equations[node])
            if solution is None or (as_kaldi and _kaldi_refuses(equations, node)):
                allowed[node] = False
            else:
                solutions[node] = solution


def cross_validate(folds: list[TreeEquations], structure: Structure, solvable: Array) -> Array:
    """(nodes,) booleans: going down, the nodes that beat their parent on held-out folds."""
    tree = folds[0].tree
    accepted = np.zeros(tree.num_nodes, bool)
    stack = [(tree.root, [np.zeros(structure.mask.shape)] * len(folds))]
    while stack:
        node, inherited = stack.pop()
        if not solvable[node]:
            continue
        parts = [fold.of_rows(fold.rows(node)) for fold in folds]
        changes = []
        for held_out in range(len(folds)):
            rest = parts[:held_out] + parts[held_out + 1 :]
            if (solution := structure.solve(sum(rest[1:], rest[0]))) is None:
                break
            changes.append(solution.change)
        else:
            triples = zip(parts, changes, inherited, strict=True)
            if sum(part.gain(new) - part.gain(old) for part, new, old in triples) > 0:
                accepted[node] = True
                stack += [(child, changes) for child in tree.children[node]]
    return accepted


class Tying:
    """Ties any structure for one speaker, by the rule in the options.

    With ``as_kaldi`` it accepts and refuses the nodes that ``gmm-est-regtree-mllr`` does.
    """

    def __init__(self, speech: SpeakerData, inputs: MethodInputs, as_kaldi: bool = False) -> None:
        self._speech, self._as_kaldi = speech, as_kaldi
        self._options, self._num_folds = inputs.options(TyingOptions), inputs.values["folds"]
        self.equations = self._equations(speech)

    def _equations(self, speech: SpeakerData) -> TreeEquations:
        return TreeEquations(
            speech.context, speech.stats, self._options.criterion == "least-squares"
        )

    @cached_property
    def _folds(self) -> list[TreeEquations]:
        count = self._speech.num_folds(self._num_folds)
        return [self._equations(self._speech.fold(number, count)) for number in range(count)]

    def __call__(self, structure: Structure) -> Tied:
        options, equations, tree = self._options, self.equations, self.equations.tree
        allowed = has_enough_speech(equations, structure)
        if not self._as_kaldi:
            # Kaldi lets a recording of silence alone move the speech Gaussians, which ruins them.
            needed = structure.mask.sum() if options.tying == "cv" else structure.min_count
            allowed &= ~equations.moves_speech | (
                equations.speech_counts >= _MIN_SPEECH_SHARE * needed
            )
        if options.tying == "fixed":
            allowed &= tree.depths <= options.level
        elif options.tying == "cv" and allowed.any():
            allowed &= cross_validate(self._folds, structure, allowed)
        if not options.mllr_use_regtree:
            allowed[tree.num_classes :] = False
            # Here Kaldi wants more than the minimum, not just as much.
            allowed &= equations.counts > structure.min_count + 1e-3
        return tie_lowest(equations, structure, allowed, self._as_kaldi)

    @cached_property
    def _likelihood(self) -> TreeEquations:
        if self._options.criterion == "likelihood":
            return self.equations
        return TreeEquations(self._speech.context, self._speech.stats)

    def gain(self, transforms: Transforms) -> float:
        return self._likelihood.gain(transforms)

    def result(self, transforms: Transforms, **details: Any) -> Adaptation:
        return Adaptation(transforms).with_details(
            **details, gain=self.gain(transforms) / self._speech.frames
        )
