"""What all speakers share: the model, its regression tree and its silence phones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base import limits
from ..base.affine import unit_transform
from ..base.arrays import Array, bounds_of, extend, ranges
from ..gmm.hmm import ViterbiAligner
from ..gmm.model import Gmms, Model
from ..gmm.posteriors import Posteriors
from ..gmm.regtree import RegressionTree
from ..gmm.stats import Batch
from .adaptation import Adaptation, Transforms
from .utterance import Utterance


@dataclass(frozen=True, eq=False)
class ModelContext:
    """What all speakers share. ``classes`` (gaussians,) is each one's base class in ``tree``."""

    model: Model
    tree: RegressionTree
    classes: Array
    silence_phones: tuple[int, ...] = ()
    silence_weight: float = 1.0

    @property
    def gmms(self) -> Gmms:
        return self.model.gmms

    @cached_property
    def silence_pdfs(self) -> Array:
        """(pdfs,) booleans."""
        return self.model.pdfs_of(self.silence_phones)

    @cached_property
    def states_of_pdfs(self) -> tuple[Array, Array]:
        """(pdfs,) twice: each pdf's phone, and that phone's HMM state, counted over all phones.

        Word-position variants of a phone share pdfs, so a pdf goes with its lowest phone.
        """
        phones, hmm_states, *pdf_columns = self.model.transitions.tuples.astype(np.int64).T
        states = np.full(self.gmms.num_pdfs, np.iinfo(np.int64).max)
        for pdfs in pdf_columns:
            np.minimum.at(states, pdfs, phones * limits.HMM_STATES + hmm_states)
        return states // limits.HMM_STATES, np.unique(states, return_inverse=True)[1]

    def state_counts(self, pdf_counts: Array) -> Array:
        """From each pdf's count to that of each HMM state of a phone of speech."""
        states, spoken = self.states_of_pdfs[1], ~self.silence_pdfs
        return np.bincount(states, pdf_counts)[np.unique(states[spoken])]

    @cached_property
    def speech_class_sizes(self) -> Array:
        """(classes,): the number of Gaussians that are not silence."""
        spoken = ~self.silence_pdfs[self.gmms.pdf_of]
        return np.bincount(self.classes, spoken, self.tree.num_classes)

    @cached_property
    def speech_nodes(self) -> Array:
        """(nodes,) booleans: where there is any such Gaussian."""
        return self.tree.totals(self.speech_class_sizes) > 0

    @cached_property
    def extended_means(self) -> Array:
        """(gaussians, dim + 1), in the single precision that Kaldi stores."""
        return extend(self.gmms.means.astype(np.float32, copy=False))

    @cached_property
    def precisions(self) -> Array:
        return (1 / self.gmms.variances).astype(np.float32, copy=False)

    def identity(self, space: str) -> Adaptation:
        """The adaptation that changes nothing."""
        if space == "feature":
            return Adaptation(feature_transform=unit_transform(self.gmms.dim))
        return Adaptation(Transforms.identity(self.gmms.dim, self.tree.num_classes))

    @cached_property
    def aligner(self) -> ViterbiAligner:
        return ViterbiAligner(self.model.transitions)

    @cached_property
    def _silent_ids(self) -> Array:
        return np.isin(self.model.transitions.phone_of, self.silence_phones)

    def pdfs_of(self, post: Posteriors) -> Array:
        """(entries,)."""
        return post.ids if post.by_pdf else self.model.transitions.pdf_of[post.ids]

    def is_silence(self, post: Posteriors) -> Array:
        """(entries,) booleans."""
        return (self.silence_pdfs if post.by_pdf else self._silent_ids)[post.ids]

    def weights_of(self, post: Posteriors) -> Array:
        """(entries,): the posteriors' weights, with silence weighted down."""
        if self.silence_weight == 1:
            return post.weights
        return post.weights * np.where(
            self.is_silence(post), np.float32(self.silence_weight), np.float32(1)
        )

    def batch(self, utterances: list[Utterance]) -> Batch:
        """The utterances' entries as one batch."""
        posts = [utterance.posteriors for utterance in utterances]
        starts = bounds_of(np.array([post.num_frames for post in posts]))
        frames = np.concatenate([p.frames + at for p, at in zip(posts, starts, strict=False)])
        pdfs = np.concatenate([self.pdfs_of(post) for post in posts])
        weights = np.concatenate([self.weights_of(post) for post in posts], dtype=np.float32)
        given = [p.gaussian_posteriors for p in posts if p.gaussian_posteriors is not None]
        gaussian_posteriors = None
        if len(given) == len(posts):
            order, sizes = np.argsort(pdfs, kind="stable"), self.gmms.sizes[pdfs]
            gaussian_posteriors = np.concatenate(given)[
                ranges(bounds_of(sizes)[order], sizes[order])
            ]
            frames, pdfs, weights = frames[order], pdfs[order], weights[order]
        else:
            # A lattice gives a frame many transition-ids of one pdf: score them once.
            cells, entry = np.unique(pdfs * starts[-1] + frames, return_inverse=True)
            pdfs, frames = np.divmod(cells, starts[-1])
            weights = np.bincount(entry, weights).astype(np.float32)
        features = np.concatenate([u.features for u in utterances], dtype=np.float32)
        return Batch(features, frames, pdfs, weights, self.gmms.sizes[pdfs], gaussian_posteriors)
