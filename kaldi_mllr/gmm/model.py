"""A GMM-HMM acoustic model as flat arrays."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array, ranges, slices


@dataclass(frozen=True, eq=False)
class Gmms:
    """One diagonal GMM for each pdf, with all their Gaussians in flat arrays.

    Parameters
    ----------
    bounds : ndarray of shape (pdfs + 1,)
        Pdf ``p`` has the Gaussians ``bounds[p]:bounds[p + 1]``.
    weights : ndarray of shape (gaussians,)
        The mixture weights.
    means, variances : ndarray of shape (gaussians, dim)
        When they are read from a file they are in single precision, as Kaldi stores them.

    Examples
    --------
    >>> km.read_model("exp/tri1/final.mdl").gmms.means.shape
    (402, 39)
    """

    bounds: Array
    weights: Array
    means: Array
    variances: Array

    def __repr__(self) -> str:
        return f"<Gmms: {self.num_pdfs} pdfs, {self.num_gaussians} Gaussians, dim {self.dim}>"

    @property
    def dim(self) -> int:
        return int(self.means.shape[1])

    @property
    def num_pdfs(self) -> int:
        return len(self.bounds) - 1

    @property
    def num_gaussians(self) -> int:
        return len(self.weights)

    @cached_property
    def sizes(self) -> Array:
        """(pdfs,): the number of Gaussians in each."""
        return np.diff(self.bounds)

    @cached_property
    def pdf_of(self) -> Array:
        """(gaussians,): each one's pdf."""
        return np.repeat(np.arange(self.num_pdfs), self.sizes)

    def gaussians_of(self, pdfs: Array) -> Array:
        """The Gaussians of these pdfs, end to end."""
        return ranges(self.bounds[pdfs], self.sizes[pdfs])

    @cached_property
    def linear_form(self) -> Array:
        """(gaussians, 2 dim + 1): times ``[x, 1, x²]`` it gives log(weight × density)."""
        form = np.empty((self.num_gaussians, 2 * self.dim + 1), np.float32)
        for rows in slices(len(form)):
            self.form_rows(rows, form[rows])
        return form

    def form_rows(self, rows: slice | Array, out: Array) -> Array:
        """Fills ``out`` with these rows of ``linear_form``, without making the others."""
        dim, means, variances = self.dim, self.means[rows], self.variances[rows]
        constants = np.log(np.maximum(self.weights[rows], 1e-30)) - dim / 2 * np.log(2 * np.pi)
        out[:, :dim] = scaled = means / variances
        halves = np.full(dim, 0.5, means.dtype)
        out[:, dim] = constants - (np.log(variances) + scaled * means).dot(halves)
        out[:, dim + 1 :] = -0.5 / variances
        return out

    @cached_property
    def fingerprint(self) -> str:
        """Names the model in files trained for it, and survives a copy through text mode."""
        digest = hashlib.sha256(self.bounds.astype("<i8").tobytes())
        digest.update(np.packbits(self.means > 0).tobytes())
        return digest.hexdigest()[:32]


@dataclass(frozen=True)
class HmmState:
    """A state of a topology; the last one emits nothing and has pdf classes of -1."""

    forward_class: int
    loop_class: int
    arcs: tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False)
class Transitions:
    """Kaldi's transition model.

    ``tuples`` is (transition states, 4): phone, HMM state, forward pdf, self-loop pdf.
    ``log_probs`` and the derived arrays are indexed by transition-id, which starts at 1.
    """

    topologies: tuple[tuple[HmmState, ...], ...]
    topology_of: dict[int, int]
    tuples: Array
    log_probs: Array

    def __repr__(self) -> str:
        return f"<Transitions: {len(self.log_probs) - 1} transition-ids>"

    def topology(self, phone: int) -> tuple[HmmState, ...]:
        return self.topologies[self.topology_of[phone]]

    @cached_property
    def _by_transition_id(self) -> Array:
        """(5, transition-ids): transition state, target HMM state, phone, pdf, HMM state."""
        rows = [(0, -1, 0, 0, 0)]
        for index, (phone, state, forward, loop) in enumerate(self.tuples.tolist()):
            for target, _ in self.topology(phone)[state].arcs:
                rows.append((index, target, phone, loop if target == state else forward, state))
        return np.array(rows, np.int64).T.copy()

    @property
    def tuple_of(self) -> Array:
        """Each transition-id's row in ``tuples``."""
        return self._by_transition_id[0]

    @property
    def target_of(self) -> Array:
        """The HMM state that each transition-id leads to."""
        return self._by_transition_id[1]

    @property
    def phone_of(self) -> Array:
        return self._by_transition_id[2]

    @property
    def pdf_of(self) -> Array:
        return self._by_transition_id[3]

    @cached_property
    def is_loop(self) -> Array:
        return self._by_transition_id[1] == self._by_transition_id[4]

    @cached_property
    def ends_phone(self) -> Array:
        """(transition-ids,) booleans: true for those that leave a phone's last state."""
        lasts = [len(self.topology(phone)) - 1 for phone in self.tuples[:, 0].tolist()]
        return self.target_of == np.array(lasts)[self.tuple_of]

    @cached_property
    def log_leave(self) -> Array:
        """(transition-ids,): the log probability that its state does not take its self-loop."""
        tuples, loops = self.tuple_of, self.is_loop
        stay = np.bincount(tuples[loops], np.exp(self.log_probs[loops]), tuples.max() + 1)
        return np.log(np.maximum(1 - stay, 1e-10))[tuples]

    def phone_bounds(self, alignment: Array) -> Array:
        """The frames at which phones start, then the length. Self-loops follow their exit."""
        exits = np.flatnonzero(~self.is_loop[alignment])
        return np.concatenate(
            [[0], exits[1:][self.ends_phone[alignment[exits[:-1]]]], [len(alignment)]]
        )

    @cached_property
    def likely_silence(self) -> tuple[int, ...]:
        """Phones whose HMM can go backwards, which is how Kaldi's recipes build silence."""
        ergodic = [
            any(target < at for at, state in enumerate(states) for target, _ in state.arcs)
            for states in self.topologies
        ]
        phones = tuple(sorted(p for p, entry in self.topology_of.items() if ergodic[entry]))
        return phones if len(phones) < len(self.topology_of) else ()


@dataclass(frozen=True, eq=False)
class Model:
    """A GMM-HMM acoustic model, as ``final.mdl`` holds it.

    Parameters
    ----------
    transitions
        Kaldi's transition model. Adapting never changes it, so take it from another ``Model``.
    gmms : Gmms

    Examples
    --------
    >>> model = km.read_model("exp/tri1/final.mdl")
    >>> km.Model(model.transitions, model.gmms).gmms.num_pdfs
    88
    """

    transitions: Transitions
    gmms: Gmms

    def __repr__(self) -> str:
        return f"<Model: {len(self.transitions.topology_of)} phones, {self.gmms!r}>"

    def pdfs_of(self, phones: tuple[int, ...]) -> Array:
        """(pdfs,) booleans: true where only these phones use the pdf."""
        transitions = self.transitions
        chosen = np.isin(transitions.phone_of[1:], phones)
        mask = np.zeros(self.gmms.num_pdfs, bool)
        mask[transitions.pdf_of[1:][chosen]] = True
        mask[transitions.pdf_of[1:][~chosen]] = False
        return mask
