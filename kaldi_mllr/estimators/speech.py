"""One speaker's speech, as the methods see it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from ..base.arrays import Array
from ..base.spool import Spool
from ..gmm.model import Gmms
from ..gmm.posteriors import Posteriors
from ..gmm.stats import Batch, Stats
from .accumulators import Accumulators
from .adaptation import Adaptation
from .context import ModelContext
from .utterance import Utterance

_BATCH_ENTRIES = 15_000
# Frames times arcs above which realigning is not worth its time.
_REALIGN_CELLS = 20_000_000


@dataclass(frozen=True, eq=False)
class SpeakerData:
    """One speaker's utterances, and the statistics that come from them.

    ``current`` is the adaptation so far, under which the Gaussians' posteriors are computed. With
    ``hard`` each frame goes to its best Gaussian alone. With ``correlation`` frames count for less
    the longer they stay in one pdf, and with ``confidence_power`` the less sure their posteriors
    are. ``pdf_weights`` (pdfs,) weight each pdf's frames. ``supervised`` is false if the posteriors
    come from a decoder and not from transcripts. With ``quick`` a rough estimate will do.
    The speaker's ``accumulated`` statistics count in its own, and in ``frames``.
    """

    context: ModelContext
    utterances: Spool[Utterance]
    current: Adaptation | None = None
    hard: bool = False
    supervised: bool = True
    correlation: float = 0.0
    confidence_power: float = 0.0
    pdf_weights: Array | None = None
    quick: bool = False
    accumulated: Accumulators | None = None
    # Shared by the copies that ``replace`` makes.
    _batch_cache: dict[object, list[Batch]] = field(default_factory=dict, repr=False)
    # Not shared: a copy with other settings has other statistics.
    _known: dict[str, Stats] = field(default_factory=dict, repr=False, init=False)

    def _batch(self, utterances: list[Utterance]) -> Batch:
        batch = self.context.batch(utterances).by_confidence(self.confidence_power)
        return batch.discounted(self.correlation)

    def _batches(self) -> Iterator[Batch]:
        pending: list[Utterance] = []
        entries = 0
        for whole in self.utterances:
            starts = range(0, len(whole.features), _BATCH_ENTRIES)
            cut = (whole.part(start, start + _BATCH_ENTRIES) for start in starts)
            for utterance in cut if len(starts) > 1 else [whole]:
                if len(utterance.posteriors.ids):
                    pending.append(utterance)
                    entries += max(len(utterance.posteriors.ids), len(utterance.features))
                if entries >= _BATCH_ENTRIES:
                    yield self._batch(pending)
                    pending, entries = [], 0
        if pending:
            yield self._batch(pending)

    def batches(self) -> Iterable[Batch]:
        if (weights := self.pdf_weights) is None:
            return self._sorted_batches()
        return (replace(b, weights=b.weights * weights[b.pdfs]) for b in self._sorted_batches())

    def _sorted_batches(self) -> Iterable[Batch]:
        """Short speech is sorted once for all rounds; keeping more would let memory grow."""
        if not self.utterances.in_memory or self.num_frames > _BATCH_ENTRIES:
            return self._batches()
        key = (self.utterances, self.context, self.correlation, self.confidence_power)
        if key not in self._batch_cache:
            self._batch_cache.clear()
            self._batch_cache[key] = list(self._batches())
        return self._batch_cache[key]

    @property
    def num_frames(self) -> int:
        """The length of the speech, whatever its weights."""
        return sum(len(utterance.features) for utterance in self.utterances)

    @cached_property
    def gmms(self) -> Gmms:
        """The GMMs under the current adaptation."""
        return (self.current or Adaptation()).gmms(self.context.gmms, self.context.classes)

    def _score(self, batch: Batch) -> tuple[Array, float]:
        if self.current is None or self.current.feature_transform is None:
            return batch.score(self.gmms, self.hard)
        moved = replace(batch, features=self.current.features(batch.features))
        gaussian_posteriors, total = moved.score(self.gmms, self.hard)
        return gaussian_posteriors, total + self.current.log_determinant * float(
            batch.weights.sum()
        )

    def scored_batches(self) -> Iterator[tuple[Batch, Array]]:
        """Each batch with its Gaussians' posteriors."""
        for batch in self.batches():
            given = None if self.current or self.hard else batch.gaussian_posteriors
            yield batch, self._score(batch)[0] if given is None else given

    @property
    def stats(self) -> Stats:
        if not self._known:
            parts = (
                batch.stats(self.context.gmms, gaussian_posteriors)
                for batch, gaussian_posteriors in self.scored_batches()
            )
            self._known["stats"] = Stats.total(chain([self.past_stats], parts), self.context.gmms)
        return self._known["stats"]

    @property
    def past_stats(self) -> Stats:
        gmms = self.context.gmms
        return self.accumulated.stats(gmms) if self.accumulated else Stats.empty(gmms.dim)

    def with_stats(self, stats: Stats) -> SpeakerData:
        """The same speech, whose statistics are at hand and need no pass over the frames."""
        speech = replace(self)
        speech._known["stats"] = stats
        return speech

    @cached_property
    def frames(self) -> float:
        """The amount of speech, after silence weighting."""
        weights = (self.context.weights_of(utterance.posteriors) for utterance in self.utterances)
        return sum(
            (float(part.sum(dtype=float)) for part in weights),
            self.accumulated.frames if self.accumulated else 0.0,
        )

    def pdf_counts(self) -> Array:
        """(pdfs,): the same for each pdf."""
        context, counts = self.context, np.zeros(self.context.gmms.num_pdfs)
        for post in (utterance.posteriors for utterance in self.utterances):
            counts += np.bincount(context.pdfs_of(post), context.weights_of(post), len(counts))
        return counts

    def log_likelihood(self) -> float:
        """Of the frames under the current adaptation, given their pdfs."""
        return sum((self._score(batch)[1] for batch in self.batches()), 0.0)

    def with_adaptation(self, adaptation: Adaptation | None) -> SpeakerData:
        """The same speech, with its Gaussian posteriors computed under ``adaptation``."""
        return replace(self, current=adaptation)

    def _realign(self, utterance: Utterance) -> Utterance:
        aligner, graph = self.context.aligner, utterance.graph
        if graph is None and not utterance.posteriors.is_alignment:
            return utterance
        graph = graph or aligner.phone_graph(utterance.posteriors.ids)
        if len(utterance.features) * len(graph.ids) > _REALIGN_CELLS:
            return utterance
        features = (self.current or Adaptation()).features(utterance.features)
        if (alignment := aligner.align(graph, self.gmms, features)) is None:
            return utterance
        # The input may have been through weight-silence-post: keep its weight for each kind.
        old, new = utterance.posteriors, Posteriors.from_alignment(alignment)
        totals = np.bincount(old.frames, old.weights, old.num_frames)
        spoken = np.bincount(old.frames, old.weights * ~self.context.is_silence(old), len(totals))
        kinds = (2 * spoken > totals, spoken == 0)
        speech, silence = (np.median(totals[kind]) if kind.any() else 1 for kind in kinds)
        weights = np.where(self.context.is_silence(new), silence, speech).astype(np.float32)
        return replace(utterance, posteriors=replace(new, weights=weights), graph=graph)

    def realigned(self, frames: float = np.inf) -> SpeakerData:
        """Aligned again under the current adaptation, until ``frames`` have been.

        Soft posteriors without a graph stay as they are.
        """

        if all(u.posteriors.by_pdf and u.graph is None for u in self.utterances):
            return self

        def utterances() -> Iterator[Utterance]:
            done = 0
            for utterance in self.utterances:
                yield self._realign(utterance) if done < frames else utterance
                done += len(utterance.features)

        return replace(self, utterances=Spool(utterances()))

    def unweighted(self) -> SpeakerData:
        """Alignments at full weight throughout."""

        def plain(utterance: Utterance) -> Utterance:
            post = utterance.posteriors
            whole = Posteriors.from_alignment(post.ids) if post.is_alignment else post
            return replace(utterance, posteriors=whole)

        return replace(self, utterances=Spool(map(plain, self.utterances)))

    def _pieces(self, count: int) -> Iterator[Utterance]:
        if len(self.utterances) > 1:
            yield from self.utterances
            return
        for utterance in self.utterances:
            edges = np.linspace(0, len(utterance.features), count + 1).astype(int)
            if utterance.posteriors.is_alignment:
                # At phones' ends, so that each stretch can be realigned.
                ends = self.context.model.transitions.phone_bounds(utterance.posteriors.ids)
                edges = ends[np.abs(ends - edges[:, None]).argmin(axis=1)]
            yield from map(utterance.part, edges[:-1], edges[1:])

    def num_folds(self, wanted: int) -> int:
        """No more folds than utterances; a single utterance is cut into stretches."""
        return wanted if len(self.utterances) == 1 else min(wanted, len(self.utterances))

    def fold(self, number: int, count: int, inside: bool = True) -> SpeakerData:
        """Every ``count``-th utterance from ``number`` on, or all the others."""
        pieces = enumerate(self._pieces(count))
        return replace(
            self, utterances=Spool(u for i, u in pieces if (i % count == number) == inside)
        )
