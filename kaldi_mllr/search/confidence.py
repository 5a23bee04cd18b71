"""How far each word can be trusted, from 0 to 1."""

from __future__ import annotations

import difflib
from collections.abc import Container, Iterable, Iterator
from itertools import pairwise

import numpy as np

from ..acoustic.background import RIGHT_MARGIN
from ..acoustic.front_end import FrontEnd
from ..base.arrays import Array, run_bounds
from ..corpus.vocabulary import Word
from ..speaker.transcript import UNTRANSCRIBED, Transcript, WordRow
from .gaps import GAP

# A gap with fewer frames of speech is not worth a row.
_STRAY_FRAMES = 12
# With fewer still it is a pause.
_CLICK_FRAMES = 4
# The frames of a word's head, and a usual phone's length.
_HEAD, _PHONE_SECONDS = 12, 0.08
# Margins count against the recording's usual one, unless all of it fits badly.
_LEAST_MARGIN = 6.0
# How long a word can be, and the most confidence in a time that is a guess.
_WORD_SECONDS, _GUESSED = (0.1, 1.5), 0.3
# Weights of logistic regressions, in the order of the features below.
ALIGNED = np.array([1.75, 1.41, 1.92, 0.36, -1.73, -1.16, -0.33, -0.79])
DECODED = np.array([3.1, -0.07, -0.44, 0.95, 0.4, -0.1, -0.08, -0.27, 0.0, -0.1, 0.3, 0.4])


def _logistic(features: Array, weights: Array) -> list[float]:
    odds = (features @ weights).clip(-20, 20)
    return [round(each, 3) for each in (1 / (1 + np.exp(-odds))).tolist()]


def _aligned_features(
    timed: Transcript, positions: Array, margins: Array, is_stray: Array
) -> Array:
    """For each spoken word: how well it, its head and its run of words fit; what lies before and
    after it; and the length of the two phones at its start, since a wrong start stretches one."""
    if not timed.words:
        return np.zeros((0, len(ALIGNED)))
    edges, runs = run_bounds(positions), run_bounds(positions == GAP)
    at = np.flatnonzero(positions[edges[:-1]] >= 0)
    starts, stops, labels = edges[at], edges[at + 1], np.append(0, positions[edges[:-1]])
    usual = max(float(np.median(margins[positions >= 0])), _LEAST_MARGIN)
    totals, heads = np.append(0, np.cumsum(margins)) / usual, np.minimum(starts + _HEAD, edges[-1])
    strays = np.pad(np.add.reduceat(is_stray, edges[:-1], dtype=int), 1)
    gains = np.add.reduceat((margins - RIGHT_MARGIN) * (positions >= 0), runs[:-1])
    times = np.array([phone[1:] for phone in timed.phones])
    first = times[:, 0].searchsorted([word.start for word in timed.words])
    lengths = np.diff(times)[:, 0].clip(0.02)
    before = np.where((labels[at] >= 0) & (first > 0), lengths[first - 1], _PHONE_SECONDS)
    return np.column_stack(
        [
            np.ones(len(at)),
            (totals[stops] - totals[starts]) / (stops - starts),
            (totals[heads] - totals[starts]) / (heads - starts),
            np.log(gains[runs.searchsorted(starts, "right") - 1].clip(30, 1500) / 1500),
            strays[at] >= _CLICK_FRAMES,
            (labels[at] < 0) & (strays[at] < _CLICK_FRAMES),
            np.log1p(strays[at + 2]),
            np.log((lengths[first] + before) / (2 * _PHONE_SECONDS)),
        ]
    )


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
    features = _aligned_features(timed, positions, margins, is_stray)
    spoken = zip(timed.words, _logistic(features, ALIGNED), strict=True)
    rows, done = list[WordRow](), 0
    for start, stop in pairwise(run_bounds(positions).tolist()):
        if (position := int(positions[start])) >= 0:
            rows += [WordRow(*each, None, None, 0.0) for each in words[done:position]]
            (word, sure), done = next(spoken), position + 1
            rows.append(WordRow(*words[position], word.start, word.end, sure))
        elif is_stray[start:stop].sum() >= _STRAY_FRAMES:
            ends = start + np.flatnonzero(is_stray[start:stop])[[0, -1]] + [0, 1]
            first, last = framing.times(ends).round(3).tolist()
            rows.append(WordRow(UNTRANSCRIBED, "", first, last, 0.0))
    return rows + [WordRow(*each, None, None, 0.0) for each in words[done:]]


def doubting_unknown(rows: list[WordRow], known: Container[str]) -> Iterator[WordRow]:
    """An unknown word fits any speech. Only its length and the word before can vouch for it."""
    follows_unknown = False
    for row in rows:
        is_unknown = bool(row.written) and row.word not in known
        if is_unknown and row.start is not None and row.end is not None:
            shortest, longest = _WORD_SECONDS
            if follows_unknown or not shortest <= row.end - row.start <= longest:
                row = row._replace(confidence=min(row.confidence, _GUESSED))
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
    pairs = zip(timed.words, _logistic(features, DECODED), strict=True)
    return [WordRow(label, label, start, end, sure) for (label, start, end), sure in pairs]
