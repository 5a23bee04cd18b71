"""How far each word can be trusted, from 0 to 1."""

import difflib
import math
from collections.abc import Container, Iterable, Iterator
from itertools import pairwise

import numpy as np

from ...base.arrays import Array, run_bounds
from ...gmm.front_end import FrontEnd
from ..lexicon.vocabulary import Word
from ..results.transcript import UNTRANSCRIBED, Transcript, WordRow
from .aligned import MIN_INSERTION_FRAMES, Aligned

# The frames of a usual phone, and of the shortest.
_PHONE_FRAMES, _MIN_PHONE_FRAMES = 8, 3
# How long a word can be, and the most confidence in a time that is a guess.
_WORD_SECONDS, GUESS_CONFIDENCE = (0.1, 1.5), 0.3
# Weights of logistic regressions, in the order of the features below, from
# benchmarks/fit_confidence.py: ALIGNED on the TIMIT sample, DECODED on LibriSpeech.
ALIGNED = np.array([3.04, -0.93, 0.07, -1.82, -2.27, -0.83, -1.05, -0.99, 1.38, -1.15, 3.82, -0.73])
DECODED = np.array([3.56, -0.11, -0.4, 0.96, 0.43, 0.02, -0.1, -0.28, -0.12, -0.28, 0.36, 0.63])


def _logistic(features: Array, weights: Array, scale: float = 1.0) -> list[float]:
    odds = (features @ weights).clip(-20, 20)
    return [round(chance, 3) for chance in (scale / (1 + np.exp(-odds))).tolist()]


def onset_features(
    aligned: Aligned,
    phones: list[str],
    bounds: Array,
    spreads: Array,
    features: Array,
) -> Array:
    """(spoken words, 12): what tells whether each one's start is right.

    ``bounds`` (phones + 1,) are the phones' frames, and ``spreads`` their standard deviations.
    """
    word_of, labels = aligned.positions[bounds[:-1]], np.array(phones)
    first = np.flatnonzero((np.diff(word_of, prepend=-1) != 0) & (word_of >= 0))
    before = np.maximum(first - 1, 0)
    start, end, earlier = bounds[first], bounds[first + 1], bounds[before]
    follows_pause = (first == 0) | (word_of[before] < 0)
    lengths = np.array([end - start, np.where(follows_pause, _PHONE_FRAMES, start - earlier)])

    def mean(values: Array, low: Array, high: Array) -> Array:
        low, high = low.clip(0, len(values) - 1), high.clip(1, len(values) - 1)
        sums = (
            np.add.reduceat(values, np.column_stack([low, high]).ravel())[::2]
            if len(low)
            else values[:0]
        )
        return np.asarray(sums.T / np.maximum(high - low, 1))

    scale = features[:: 1 + len(features) // 4000].std(axis=0)[:, None] + 1e-9

    def change(low: Array, high: Array) -> Array:
        difference = (mean(features, low, start) - mean(features, start, high)) / scale
        return np.asarray(np.log(np.sqrt((difference**2).mean(axis=0)) + 0.01))

    columns = [
        np.ones(len(first)),
        np.log(spreads[first] + 0.3),
        follows_pause,
        follows_pause & (earlier > 0),
        (labels[first] == labels[before]) & ~follows_pause,
        # A wrong start squeezes one phone beside it, or stretches one.
        *(lengths <= _MIN_PHONE_FRAMES),
        np.log(lengths.mean(axis=0) / _PHONE_FRAMES),
        change(start - _MIN_PHONE_FRAMES, start + _MIN_PHONE_FRAMES),
        change(earlier, end),
        mean(
            np.nan_to_num(aligned.ratios).clip(max=0), start - _PHONE_FRAMES, start + _PHONE_FRAMES
        ),
        ~aligned.sure_words[word_of[first]],
    ]
    return np.column_stack(columns)


def aligned_rows(
    timed: Transcript, words: list[Word], aligned: Aligned, onsets: Array, framing: FrontEnd
) -> list[WordRow]:
    """The confidence is that the word starts where it is said to. See ``onset_features``."""
    is_right = 1 / (1 + math.exp(-max(aligned.log_odds, -20)))
    spoken = zip(timed.words, _logistic(onsets, ALIGNED, is_right), strict=True)
    rows, done = list[WordRow](), 0
    for start, stop in pairwise(run_bounds(aligned.positions).tolist()):
        inserted = start + np.flatnonzero(aligned.is_inserted[start:stop])
        if (position := int(aligned.positions[start])) >= 0:
            rows += [WordRow(*word[:2], None, None, 0.0) for word in words[done:position]]
            (word, sure), done = next(spoken), position + 1
            rows.append(WordRow(*words[position][:2], word.start, word.end, sure))
        elif len(inserted) >= MIN_INSERTION_FRAMES:
            first, last = framing.times(inserted[[0, -1]] + [0, 1]).round(3).tolist()
            rows.append(WordRow(UNTRANSCRIBED, "", first, last, 0.0))
    return rows + [WordRow(*word[:2], None, None, 0.0) for word in words[done:]]


def cap_unknown_confidence(rows: list[WordRow], known: Container[str]) -> Iterator[WordRow]:
    """An unknown word fits any speech. Only its length and the word before can vouch for it."""
    follows_unknown = False
    for row in rows:
        is_unknown = bool(row.written) and row.word not in known
        if is_unknown and row.start is not None and row.end is not None:
            shortest, longest = _WORD_SECONDS
            if follows_unknown or not shortest <= row.end - row.start <= longest:
                row = row._replace(confidence=min(row.confidence, GUESS_CONFIDENCE))
        follows_unknown = is_unknown
        yield row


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
    per_word = np.column_stack(
        [
            sums[:, 0],
            sums[:, 1:] / lengths,
            *(_kept(words, w) for w in earlier),
            np.log(lengths * shift / 0.3),
        ]
    )
    padded = np.pad(per_word, ((1, 1), (0, 0)), "edge")
    features = np.column_stack(
        [np.ones(len(words)), per_word, (padded[2:] + padded[:-2]) / 2, np.log([*map(len, words)])]
    )
    pairs = zip(timed.words, _logistic(features, DECODED), strict=True)
    return [WordRow(label, label, start, end, sure) for (label, start, end), sure in pairs]
