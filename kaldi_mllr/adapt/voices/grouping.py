"""Groups voices into speakers, by merging for as long as the marginal likelihood rises.

A speaker is an offset for each phone plus one that all phones share. Both are integrated out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.spool import Spool
from .meter import Voice, standardised

# The prior variances of a phone's own offset and of the shared one.
_PHONE_VARIANCE, _SHARED_VARIANCE = 0.02, 0.03
# A group is narrow if its phones lie this far from the corpus's, in nats beyond chance.
_NARROW = 0.25
# Voices are compared in blocks of neighbours, so that time grows with their number.
_BLOCK, _MAX_ROUNDS = 400, 12
# One speaker's utterances differ too, so a merge may lose some nats. With few groups it may lose
# more, since centring on the corpus has then taken away what they share.
_ALLOWANCE, _ALLOWANCE_SHARED = 40.0, 500.0
# What groups gain over one speaker, in nats for each unit of count: too little to keep them, and
# enough to suggest finding them.
_ONE_VOICE, _SEVERAL_VOICES = 0.15, 0.3


_PARTS = ("counts", "sums", "occupancy")
Rule = Callable[[Array], Array]


class Grouping(NamedTuple):
    """``groups`` (voices,) numbers them from 0, the largest first.

    It ``is_unsure`` if groups had formed by their words, so that better labels may change it.
    """

    groups: Array
    is_unsure: bool = False
    separation: float = 0.0

    @property
    def is_clear(self) -> bool:
        """Whether there are surely several voices."""
        return self.separation > _SEVERAL_VOICES * (3 if self.is_unsure else 1)


def _evidence(counts: Array, squares: Array, shared: Array, phone_variance: float) -> Array:
    """Log marginal likelihoods (n,), up to a constant.

    ``counts`` and the ``squares`` of the sums' lengths are (n, phones). ``shared`` (n, dim) adds
    up the sums, each divided by 1 + own × count.
    """
    shrunk, dim = 1 / (1 + phone_variance * counts), shared.shape[1]
    spread = 1 + _SHARED_VARIANCE * (shrunk * counts).sum(axis=1)
    of_phones = (phone_variance * shrunk * squares + dim * np.log(shrunk)).sum(axis=1)
    return (
        of_phones + _SHARED_VARIANCE * (shared**2).sum(axis=1) / spread - dim * np.log(spread)
    ) / 2


class _Block:
    """Greedy merging of a few voices. Those that are left are the first ``size``."""

    def __init__(self, voices: list[Voice], phone_variance: float) -> None:
        self.counts, self.sums, self.occupancy = (
            np.stack([getattr(voice, name) for voice in voices]) for name in _PARTS
        )
        self.size, self._phone_variance = len(voices), phone_variance
        self.members = [[number] for number in range(self.size)]
        self._squares = np.einsum("npd,npd->np", self.sums, self.sums)
        shared = np.einsum("np,npd->nd", 1 / (1 + phone_variance * self.counts), self.sums)
        self.evidence = _evidence(self.counts, self._squares, shared, phone_variance).astype(float)
        self._gains = np.full((self.size, self.size), -np.inf)
        for number in range(1, self.size):
            self._compare(number, number)

    def _compare(self, one: int, stop: int) -> None:
        """With each of the first ``stop``."""
        sums, counts = self.sums[:stop], self.counts[:stop] + self.counts[one]
        products = (sums.transpose(1, 0, 2) @ self.sums[one][:, :, None])[:, :, 0].T
        squares = self._squares[:stop] + self._squares[one] + 2 * products
        shrunk = 1 / (1 + self._phone_variance * counts)
        shared = (shrunk[:, None] @ sums)[:, 0] + shrunk @ self.sums[one]
        gains = _evidence(counts, squares, shared, self._phone_variance) - self.evidence[:stop]
        self._gains[one, :stop] = self._gains[:stop, one] = gains - self.evidence[one]
        self._gains[one, one] = -np.inf

    def merge(self, allowance: float, only: Rule | None) -> None:
        """While that loses less than ``allowance``. Given ``occupancy``, ``only`` picks those to
        place."""
        while self.size > 1:
            gains = self._gains[: self.size, : self.size]
            if only:
                gains = np.where(only(self.occupancy[: self.size])[:, None], gains, -np.inf)
            kept, gone = sorted(divmod(int(gains.argmax()), self.size))
            if gains.max() <= -allowance:
                return
            self.evidence[kept] += self.evidence[gone] + self._gains[kept, gone]
            for array in (self.counts, self.sums, self.occupancy):
                array[kept] += array[gone]
            self._squares[kept] = (self.sums[kept] ** 2).sum(axis=1)
            self.members[kept] += self.members[gone]
            self.size = last = self.size - 1
            self.members[gone] = self.members[last]
            for array in (
                self.counts,
                self.sums,
                self.occupancy,
                self._squares,
                self.evidence,
                self._gains,
                self._gains.T,
            ):
                array[gone] = array[last]
            self._compare(kept, self.size)


def _position(voice: Voice) -> Array:
    """The posterior mean of the shared offset."""
    shrunk = 1 / (1 + _PHONE_VARIANCE * voice.counts)
    return shrunk @ voice.sums / (shrunk @ voice.counts + 1 / _SHARED_VARIANCE)


def _blocks(points: Array, numbers: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Halves them by k-means until each part is small. A random start lets others meet next
    time."""
    if len(numbers) <= _BLOCK:
        yield numbers
        return
    centred = points[numbers] - points[numbers].mean(axis=0)
    direction = rng.normal(size=centred.shape[1])
    for _ in range(4):
        direction = np.sign(centred @ direction) @ centred
    order = np.argsort(along := centred @ direction, kind="stable")
    cut = np.clip((along < 0).sum(), len(centred) // 4, 3 * len(centred) // 4)
    for half in (order[:cut], order[cut:]):
        yield from _blocks(points, numbers[half], rng)


@dataclass(frozen=True, eq=False)
class _Groups:
    """``voices`` has one for each group, and ``of`` (utterances,) is each utterance's."""

    voices: Spool[Voice]
    of: Array

    def merged(
        self, phone_variance: float, allowance: float = 0.0, only: Rule | None = None
    ) -> _Groups:
        groups, rng = self, np.random.default_rng(0)
        for _ in range(_MAX_ROUNDS):
            before, groups = len(groups.voices), groups._round(phone_variance, allowance, only, rng)
            if before <= _BLOCK or len(groups.voices) > 0.99 * before:
                break
        return groups

    def _round(
        self, phone_variance: float, allowance: float, only: Rule | None, rng: np.random.Generator
    ) -> _Groups:
        points, new = np.array([*map(_position, self.voices)]), np.empty(len(self.voices), int)

        def voices() -> Iterator[Voice]:
            done = 0
            # In an order that follows from the sound, so that names cannot change the result.
            for numbers in _blocks(points, np.lexsort(points.T), rng):
                (block := _Block([*self.voices.select(numbers.tolist())], phone_variance)).merge(
                    allowance, only
                )
                for at in range(block.size):
                    new[numbers[block.members[at]]], done = done, done + 1
                    yield Voice(
                        *(a[at].copy() for a in (block.counts, block.sums, block.occupancy))
                    )

        return _Groups(Spool(voices()), new[self.of])


def _without_words(voice: Voice) -> Voice:
    """As one phone, in which each that was observed counts about once, however often it was."""
    discount = 1 / (1 + voice.counts)
    return Voice((discount @ voice.counts)[None], (discount @ voice.sums)[None], voice.occupancy)


def _separation(groups: Spool[Voice]) -> float:
    whole = Voice(*(sum(getattr(v, name) for v in groups) + np.zeros(1) for name in _PARTS))
    apart = sum(_Block([voice], _PHONE_VARIANCE).evidence[0] for voice in groups)
    return float((apart - _Block([whole], _PHONE_VARIANCE).evidence[0]) / whole.counts.sum())


def group_voices(voices: Spool[Voice]) -> Grouping:
    """With few words, groups form by word too. A cepstral mean would then take the word away, so
    each group that has only some of the corpus's phones joins any voice that is like it."""
    if not len(voices):
        return Grouping(np.zeros(0, int))
    first = _Groups(Spool(standardised(voices)), np.arange(len(voices))).merged(_PHONE_VARIANCE)
    before = np.inf
    while len(first.voices) < before * 0.99:
        before = len(first.voices)
        first = first.merged(_PHONE_VARIANCE, _ALLOWANCE + _ALLOWANCE_SHARED / before)
    if (separation := _separation(first.voices)) < _ONE_VOICE:
        return Grouping(np.zeros(len(voices), int))
    usual = sum(voice.occupancy for voice in first.voices) + np.zeros(1)
    usual /= usual.sum()

    def is_narrow(occupancy: Array) -> Array:
        shares = occupancy / (totals := occupancy.sum(axis=1))[:, None]
        divergence = (shares * np.log((shares + 1e-9) / (usual + 1e-9))).sum(axis=1)
        return divergence - ((usual > 0).sum() - 1) / (2 * totals) > _NARROW

    last = _Groups(Spool(map(_without_words, first.voices)), first.of).merged(0.0, only=is_narrow)
    ranks = np.argsort(np.argsort(-np.bincount(last.of), kind="stable"))
    return Grouping(ranks[last.of], len(last.voices) < 0.8 * len(first.voices), separation)
