"""How far each word can be trusted, from 0 to 1."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence

import numpy as np

from ..acoustic.front_end import FrontEnd
from ..base.arrays import Array, run_bounds
from ..corpus.vocabulary import Word
from ..speaker.transcript import UNTRANSCRIBED, Transcript, WordRow
from .gaps import GAP

# A gap with fewer frames of speech is not worth a row.
_STRAY_FRAMES = 12
# The frames on either side of a word's start that say how sure that start is.
_EDGE_FRAMES = 8
# Weights of logistic regressions, in the order of the features below.
ALIGNED = np.array([3.0, 0.11, 0.17, -2.0, -1.0])
DECODED = np.array([3.1, -0.07, -0.44, 0.95, 0.4, -0.1, -0.08, -0.27, 0.0, -0.1, 0.3, 0.4])


def _logistic(features: Sequence[float], weights: Array) -> float:
    return round(float(1 / (1 + np.exp(-np.clip(weights @ features, -20, 20)))), 3)


def aligned_rows(
    timed: Transcript,
    words: list[Word],
    positions: Array,
    margins: Array,
    is_stray: Array,
    framing: FrontEnd,
) -> list[WordRow]:
    """The arrays are as in ``Aligned``. The confidence is that the word starts where it is said
    to."""
    rows, spoken, edges, done = (
        list[WordRow](),
        iter(timed.words),
        run_bounds(positions).tolist(),
        0,
    )
    totals, labels = np.append(0, np.cumsum(margins)).tolist(), positions[edges[:-1]].tolist()

    def mean(start: int, stop: int) -> float:
        start, stop = max(start, 0), min(stop, len(margins))
        return (totals[stop] - totals[start]) / (stop - start)

    for number, (position, start, stop) in enumerate(zip(labels, edges, edges[1:], strict=False)):
        if position == GAP and is_stray[start:stop].sum() >= _STRAY_FRAMES:
            ends = start + np.flatnonzero(is_stray[start:stop])[[0, -1]] + [0, 1]
            first, last = framing.times(ends).round(3).tolist()
            rows.append(WordRow(UNTRANSCRIBED, "", first, last, 0.0))
        elif position >= 0:
            rows += [WordRow(*each, None, None, 0.0) for each in words[done:position]]
            around = mean(start - _EDGE_FRAMES, start + _EDGE_FRAMES)
            gaps = (
                GAP in labels[max(number - 1, 0) : number],
                GAP in labels[number + 1 : number + 2],
            )
            word = next(spoken)
            sure = _logistic([1, mean(start, stop), around, *gaps], ALIGNED)
            rows.append(
                WordRow(
                    words[position].spelling, words[position].written, word.start, word.end, sure
                )
            )
            done = position + 1
    return rows + [WordRow(*each, None, None, 0.0) for each in words[done:]]


def _kept(words: list[str], others: list[str]) -> Array:
    kept = np.zeros(len(words))
    for start, _, size in difflib.SequenceMatcher(None, words, others, False).get_matching_blocks():
        kept[start : start + size] = 1
    return kept


def decoded_rows(
    timed: Transcript, costs: Array, earlier: Iterable[list[str]], shift: float
) -> list[WordRow]:
    """A word is surer the better it and its neighbours fit the speech and the language model, and
    if the ``earlier`` passes had them. ``costs`` are as in ``Labels``."""
    if not (words := [word.label for word in timed.words]):
        return []
    frames = (
        (np.array([word[1:] for word in timed.words]) / shift).astype(int).clip(0, len(costs) - 1)
    )
    sums, lengths = np.array([costs[a : b + 1].sum(axis=0) for a, b in frames]), np.diff(frames) + 1
    own = np.column_stack(
        [
            sums[:, 0],
            sums[:, 1:] / lengths,
            *(_kept(words, w) for w in earlier),
            np.log(lengths * shift / 0.3),
        ]
    )
    padded = np.pad(own, ((1, 1), (0, 0)), "edge")
    features = np.column_stack(
        [np.ones(len(words)), own, (padded[2:] + padded[:-2]) / 2, np.log([*map(len, words)])]
    )
    pairs = zip(timed.words, features.tolist(), strict=True)
    return [
        WordRow(label, label, start, end, _logistic(each, DECODED))
        for (label, start, end), each in pairs
    ]
