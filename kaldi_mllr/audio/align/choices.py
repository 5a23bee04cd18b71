"""Notes, as choices in a transcript's graph: a sound, the words within them, or nothing."""

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array
from ...gmm.lexicon import Successors
from ..lexicon.vocabulary import Word

# So that a few frames do not pass for a note's sound, or for its words, by chance.
_SOUND_COST, _WORDS_COST = 1.0, 3.0
# More notes in a row than this are not all left out, or the graph would grow with their square.
_MAX_SUCCESSORS = 9


def are_optional(words: Sequence[Word]) -> Array:
    optional = np.zeros(len(words), bool)
    for at, word in enumerate(words):
        if word.reading is not None:
            optional[at : at + 1 + word.reading] = True
    return optional


def successors_of(words: Sequence[Word]) -> Successors | None:
    if not (notes := [(at, w.reading) for at, w in enumerate(words) if w.reading is not None]):
        return None
    following = [[(at, 0.0)] for at in range(len(words) + 1)]
    for at, size in reversed(notes):
        beyond = following[at + 1] = following[at + 1 + size]
        spoken = [(at + 1, _WORDS_COST)] * bool(size)
        following[at] = [(at, _SOUND_COST), *spoken, *beyond][:_MAX_SUCCESSORS]
    return following
