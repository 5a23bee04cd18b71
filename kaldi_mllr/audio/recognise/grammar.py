"""What may be said, as Kaldi's G: from back-off n-grams, or from a list of sentences."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from ...kaldi.fst import Fst
from .arpa import END, START, Ngrams

Words = tuple[str, ...]


def estimate_ngrams(sentences: Sequence[Sequence[str]], order: int = 3) -> Ngrams:
    """Interpolated Witten-Bell, which needs no counts of counts and so suits a few sentences."""
    counts: dict[Words, Counter[str]] = defaultdict(Counter)
    for words in ((START, *sentence, END) for sentence in sentences):
        for at in range(1, len(words)):
            for first in range(max(at - order + 1, 0), at + 1):
                counts[words[first:at]][words[at]] += 1
    spare = {
        history: len(seen) / (len(seen) + seen.total())
        for history, seen in counts.items()
        if history
    }
    probabilities: dict[Words, float] = {(START,): 1.0}
    for history in sorted(counts, key=len):
        share, total = spare.get(history, 0.0), counts[history].total()
        for word, count in counts[history].items():
            lower = probabilities[(*history[1:], word)] if history else 0.0
            probabilities[(*history, word)] = (1 - share) * count / total + share * lower
    return {n: (-math.log(p), -math.log(spare.get(n, 1.0))) for n, p in probabilities.items()}


def ngram_grammar(ngrams: Ngrams, numbers: Mapping[str, int], backoff: int) -> Fst:
    """A state for each history, with an arc labelled ``backoff`` to the next shorter one.

    N-grams with a word that ``numbers`` lacks are left out.
    """
    kept = {
        words: costs
        for words, costs in ngrams.items()
        if all(
            word in numbers for word in words[words[0] == START : len(words) - (words[-1] == END)]
        )
        if words[-1] != START and (len(words) == 1 or words[:-1] in ngrams)
    }
    histories = dict.fromkeys([(START,), (), *(words[:-1] for words in kept)])
    states = {history: number for number, history in enumerate(histories)}

    def reach(history: Words) -> tuple[float, int]:
        """A history that nothing follows has no state, and backs off at once."""
        cost = 0.0
        while history not in states:
            cost, history = cost + ngrams.get(history, (0, 0))[1], history[1:]
        return cost, states[history]

    rows, final = [], {}
    for words, (cost, _) in kept.items():
        if words[-1] == END:
            final[states[words[:-1]]] = cost
        else:
            (more, target), word = reach(words), numbers[words[-1]]
            rows.append((states[words[:-1]], word, word, cost + more, target))
    for history, state in states.items():
        if history:
            more, target = reach(history[1:])
            rows.append((state, backoff, 0, ngrams.get(history, (0, 0))[1] + more, target))
    return Fst.of(rows, final or {states[()]: 0.0})


def sentence_grammar(sentences: Sequence[Sequence[int]]) -> Fst:
    """Only these, each as likely as it is frequent."""
    passing = Counter(tuple(words[:at]) for words in sentences for at in range(len(words) + 1))
    states = {history: number for number, history in enumerate(passing)}
    rows = [
        (
            states[history[:-1]],
            history[-1],
            history[-1],
            math.log(passing[history[:-1]] / count),
            states[history],
        )
        for history, count in passing.items()
        if history
    ]
    ends = Counter(map(tuple, sentences))
    return Fst.of(rows, {states[s]: math.log(passing[s] / count) for s, count in ends.items()})
