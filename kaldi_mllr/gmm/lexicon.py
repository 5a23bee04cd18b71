"""Lexicons as transducers from phones to words, and the phones that a transcript allows."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..base.arrays import Array, bounds_of

# Phone, word, cost and target. Phone 0 and word 0 are empty.
LexiconArc = tuple[int, int, float, Hashable]
BETWEEN_WORDS = -1


class Lexicon(Protocol):
    """``silence`` is the phone that may stand between words."""

    @property
    def start(self) -> Hashable: ...

    @property
    def silence(self) -> int: ...

    def leaving(self, state: Any, word: int) -> list[LexiconArc]:
        """The arcs that put out ``word`` or nothing."""

    def final(self, state: Any) -> float: ...


class FstLexicon:
    """A lang folder's ``L.fst``: ``arcs`` in order of their states, and how many each one has."""

    def __init__(self, start: int, endings: Array, sizes: Array, arcs: Array, silence: int) -> None:
        self.start, self.silence = start, silence
        self._endings, self._bounds = endings, bounds_of(sizes)
        self._arcs = arcs[np.lexsort((arcs["output"], np.repeat(np.arange(len(sizes)), sizes)))]
        self._words = self._arcs["output"].copy()

    def leaving(self, state: int, word: int) -> list[LexiconArc]:
        first, stop = self._bounds[state : state + 2].tolist()
        if stop - first < 16:
            return [arc for arc in self._arcs[first:stop].tolist() if arc[1] in (0, word)]
        edges = self._words[first:stop].searchsorted(np.array([1, word, word + 1], np.int32))
        empty, start, stop = (first + edges).tolist()
        return [*self._arcs[first:empty].tolist(), *self._arcs[max(start, empty) : stop].tolist()]

    def final(self, state: int) -> float:
        return float(self._endings[state])


@dataclass(frozen=True, eq=False)
class WithPlainUnknown:
    """``inner``, with the ``unknown`` word as one ``noise`` phone.

    It takes the way of ``model_word`` to the pause after it, without that word's phones. A state
    is the inner one, and whether it lies on such a way.
    """

    inner: Lexicon
    unknown: int
    noise: int
    model_word: int

    @property
    def start(self) -> tuple[Hashable, bool]:
        return self.inner.start, False

    @property
    def silence(self) -> int:
        return self.inner.silence

    def leaving(self, state: tuple[Hashable, bool], word: int) -> list[LexiconArc]:
        (place, is_muted), is_unknown, arcs = state, word == self.unknown, list[LexiconArc]()
        for phone, said, cost, to in self.inner.leaving(
            place, self.model_word if is_unknown else word
        ):
            if said:
                arcs.append((self.noise if is_unknown else phone, word, cost, (to, is_unknown)))
            else:
                arcs.append(
                    (0 if is_muted and phone != self.silence else phone, 0, cost, (to, is_muted))
                )
        return arcs

    def final(self, state: tuple[Hashable, bool]) -> float:
        return self.inner.final(state[0])


class Pronunciation(NamedTuple):
    """The columns of Kaldi's ``lexiconp_silprob.txt``; the factors apply to ``probability``."""

    phones: tuple[int, ...]
    probability: float = 1.0
    silence_after: float = 0.5
    factor_after_silence: float = 1.0
    factor_after_word: float = 1.0


def cost_of(probability: float) -> float:
    return -math.log(max(probability, 1e-4))


@dataclass(frozen=True, eq=False)
class PronunciationLexicon:
    """Each word's pronunciations. ``final_factors`` are for ending after silence and after a word.

    A state is "start", "silence" or "word", after what came last, or a place in a pronunciation.
    """

    words: dict[int, list[Pronunciation]]
    silence: int
    initial_silence: float = 0.5
    final_factors: tuple[float, float] = (1.0, 1.0)
    start: str = "start"

    def _pause(self, probability: float) -> list[LexiconArc]:
        pause = (self.silence, 0, cost_of(probability), "silence")
        return [(0, 0, cost_of(1 - probability), "word"), pause]

    def leaving(self, state: str | tuple[Pronunciation, int], word: int) -> list[LexiconArc]:
        if state == "start":
            return self._pause(self.initial_silence)
        if isinstance(state, str):
            arcs: list[LexiconArc] = []
            for entry in self.words[word]:
                factor = entry.factor_after_word if state == "word" else entry.factor_after_silence
                arcs.append(
                    (entry.phones[0], word, cost_of(entry.probability * factor), (entry, 1))
                )
            return arcs
        pronunciation, done = state
        if done == len(pronunciation.phones):
            return self._pause(pronunciation.silence_after)
        return [(pronunciation.phones[done], 0, 0.0, (pronunciation, done + 1))]

    def final(self, state: object) -> float:
        if state in ("silence", "word"):
            return cost_of(self.final_factors[state == "word"])
        return math.inf


class PhoneArc(NamedTuple):
    """``word`` is the position in the transcript, or ``BETWEEN_WORDS``."""

    target: int
    phone: int
    word: int
    cost: float


@dataclass(frozen=True, eq=False)
class PhoneGraph:
    """Each state's arcs and its cost of ending there. States are in order of time, from 0."""

    arcs: list[list[PhoneArc]]
    final: list[float]

    def words_of(self, phones: Sequence[int]) -> list[int] | None:
        """The word of each phone, if the graph has a path with these phones."""
        steps: list[dict[int, tuple[int, int]]] = [{0: (0, 0)}]
        for phone in phones:
            leaving = ((state, arc) for state in steps[-1] for arc in self.arcs[state])
            steps.append({arc.target: (at, arc.word) for at, arc in leaving if arc.phone == phone})
        state = next((state for state in steps[-1] if self.final[state] < math.inf), None)
        if state is None:
            return None
        words = []
        for step in reversed(steps[1:]):
            state, word = step[state]
            words.append(word)
        return words[::-1]


# The number of words that have been put out, and a state of the lexicon.
_Place = tuple[int, Hashable]


# For the start and then after each word: the positions that can come next, each with a cost.
Successors = Sequence[Sequence[tuple[int, float]]]


def _steps(
    lexicon: Lexicon, words: Sequence[int], place: _Place, successors: Successors | None
) -> tuple[list[tuple[_Place, int, int, float]], float]:
    """The arcs with a phone that leave ``place``, also by way of empty ones, and its final cost."""
    arcs, final, seen, pending = [], math.inf, {place}, [(place, 0.0)]
    while pending:
        (done, state), cost = pending.pop()
        for number, (at, choice) in enumerate(successors[done] if successors else ((done, 0.0),)):
            if at == len(words):
                final = min(final, cost + choice + lexicon.final(state))
            for phone, word, more, target in lexicon.leaving(
                state, words[at] if at < len(words) else 0
            ):
                if number and not word:
                    continue
                after, total = (
                    ((at + 1, target), cost + choice + more)
                    if word
                    else ((done, target), cost + more)
                )
                if phone:
                    is_pause = phone == lexicon.silence and not word
                    arcs.append((after, phone, BETWEEN_WORDS if is_pause else after[0] - 1, total))
                elif after not in seen:
                    seen.add(after)
                    pending.append((after, total))
    return arcs, final


def phone_graph(
    lexicon: Lexicon, words: Sequence[int], successors: Successors | None = None
) -> PhoneGraph:
    """Every way to say the words: the lexicon composed with them, without empty arcs."""
    steps: dict[_Place, tuple[list[tuple[_Place, int, int, float]], float]] = {}

    def visit(place: _Place) -> tuple[_Place, Iterator[_Place]]:
        steps[place] = _steps(lexicon, words, place, successors)
        return place, (arc[0] for arc in steps[place][0])

    # A depth-first search finishes states in the reverse order of time.
    finished, stack = [], [visit((0, lexicon.start))]
    while stack:
        if (place := next(stack[-1][1], None)) is None:
            finished.append(stack.pop()[0])
        elif place not in steps:
            stack.append(visit(place))
    order = [*reversed(finished)]
    # A search with gaps needs a choice's states in the order of their words too.
    order = sorted(order, key=lambda place: place[0]) if successors else order
    number = {place: n for n, place in enumerate(order)}
    arcs = [[PhoneArc(number[arc[0]], *arc[1:]) for arc in steps[place][0]] for place in number]
    return PhoneGraph(arcs, [steps[place][1] for place in number])


def pronunciations(lexicon: Lexicon, word: int) -> list[Pronunciation]:
    """Each way to say the word alone, with its probability and that of a pause after it."""
    if isinstance(lexicon, PronunciationLexicon):
        return lexicon.words[word]
    graph, weights = phone_graph(lexicon, [word]), dict[tuple[int, ...], list[float]]()
    pending: list[tuple[int, tuple[int, ...], bool, float]] = [(0, (), False, 0.0)]
    while pending:
        state, phones, has_pause, cost = pending.pop()
        if phones and graph.final[state] < math.inf:
            weights.setdefault(phones, [0.0, 0.0])[has_pause] += math.exp(
                -cost - graph.final[state]
            )
        for target, phone, position, more in graph.arcs[state]:
            if position != BETWEEN_WORDS:
                pending.append((target, (*phones, phone), False, cost + more))
            elif not has_pause:
                pending.append((target, phones, True, cost + more))
    largest = max(map(sum, weights.values()), default=1.0)
    return [Pronunciation(p, sum(w) / largest, w[1] / sum(w)) for p, w in weights.items()]
