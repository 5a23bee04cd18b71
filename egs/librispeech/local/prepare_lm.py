"""A lexicon and a small trigram, from CMU Sphinx's US English model (BSD licence).

The arguments are the folder with cmudict-en-us.dict and en-us.lm.bin, as Debian's
pocketsphinx-en-us installs it, and the folder for lexicon.txt and lm.arpa.gz. Sphinx's own
converter stops at that file, whose header counts a few bigrams too many, so it is read here.
"""

import gzip
import io
import math
import re
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from corpus import write_lines

SIZES = (30_000, 200_000, 60_000)
MAGIC = b"Trie Language Model\x03"
UNIGRAM = np.dtype([("score", "<f4"), ("backoff", "<f4"), ("next", "<u4")])
# Scores are logarithms to this base. Those of longer n-grams are numbers in a table of 16 bits.
BASE, CODE_BITS = 1.0001, 16
Model = dict[tuple[str, ...], float]


class Ngrams(NamedTuple):
    """``words`` is (n-grams, order), with the predicted word last."""

    words: np.ndarray
    probabilities: np.ndarray


def packed_fields(file: io.BytesIO, count: int, widths: list[int]) -> list[np.ndarray]:
    """Each field of ``count`` + 1 records, whose bits follow each other without padding."""
    raw = file.read(((count + 1) * sum(widths) + 7) // 8 + 8)
    eights = np.ndarray(len(raw) - 7, "<u8", raw, strides=1)
    fields, at = [], np.arange(count + 1, dtype=np.uint64) * np.uint64(sum(widths))
    for width in widths:
        bits = eights[at >> np.uint64(3)] >> (at & np.uint64(7))
        fields.append(bits.astype(np.int64) & ((1 << width) - 1))
        at += np.uint64(width)
    return fields


def extended(shorter: Ngrams, bounds: np.ndarray, words: np.ndarray, scores: np.ndarray) -> Ngrams:
    """Below each n-gram, from its bound on, the trie lists the words that can come before it."""
    endings = np.repeat(shorter.words, np.diff(bounds[: len(shorter.words) + 1]), axis=0)
    count = len(endings)
    return Ngrams(np.column_stack([words[:count], endings]), BASE ** scores[:count].astype(float))


def read_trie(path: Path) -> tuple[list[str], list[Ngrams]]:
    file = io.BytesIO(path.read_bytes())
    if file.read(len(MAGIC)) != MAGIC:
        sys.exit(f"{path} is not a trigram in Sphinx's binary format.")
    size, pairs, triples, _ = np.frombuffer(file.read(16), "<u4").tolist()
    tables = np.frombuffer(file.read(3 * 4 << CODE_BITS), "<f4").reshape(3, -1)
    singles = np.frombuffer(file.read((size + 1) * UNIGRAM.itemsize), UNIGRAM)
    unigrams = Ngrams(np.arange(size)[:, None], BASE ** singles["score"][:-1].astype(float))
    widths = [size.bit_length(), CODE_BITS, CODE_BITS, triples.bit_length()]
    words, _, codes, bounds = packed_fields(file, pairs, widths)
    bigrams = extended(unigrams, singles["next"], words, tables[0][codes])
    words, codes = packed_fields(file, triples, widths[:2])
    trigrams = extended(bigrams, bounds, words, tables[2][codes])
    return file.read()[4:].decode().upper().split("\0")[:size], [unigrams, bigrams, trigrams]


def pruned(names: list[str], levels: list[Ngrams], allowed: set[str]) -> Model:
    """The likeliest words, and the n-grams whose loss would cost the most likelihood."""
    unigrams = levels[0].probabilities.copy()
    # The start of a sentence is as frequent as its end.
    unigrams[names.index("<S>")] = unigrams[names.index("</S>")]
    order = [n for n in np.argsort(-unigrams, kind="stable") if names[n] in allowed][: SIZES[0]]
    total = sum(unigrams[n] for n in order if names[n] != "<S>")
    model = {(names[n],): unigrams[n] / total for n in order}
    for (words, probabilities), size in zip(levels[1:], SIZES[1:], strict=True):
        gains = {}
        is_known = np.isin(words, order).all(axis=1)
        for row, p in zip(words[is_known].tolist(), probabilities[is_known].tolist(), strict=True):
            ngram = tuple(names[n] for n in row)
            if ngram[:-1] in model and ngram[1:] in model:
                history = math.prod(model[ngram[:n]] for n in range(1, len(ngram)))
                gains[ngram] = (history * p * abs(math.log(p / model[ngram[1:]])), p)
        model |= {ngram: gains[ngram][1] for ngram in sorted(gains, key=gains.get)[-size:]}
    return model


def arpa_lines(model: Model) -> list[str]:
    """With backoff weights that make each history's probabilities sum to 1."""
    taken, taken_below = defaultdict(float), defaultdict(float)
    for ngram, probability in model.items():
        if ngram[1:]:
            taken[ngram[:-1]] += probability
            taken_below[ngram[:-1]] += model[ngram[1:]]
    sections = defaultdict(list)
    for ngram in sorted(model):
        score = -99 if ngram == ("<S>",) else math.log10(model[ngram])
        line = f"{score:.4f}\t{' '.join(ngram).replace('S>', 's>')}"
        if ngram in taken:
            left = (max(1 - each[ngram], 1e-4) for each in (taken, taken_below))
            line += f"\t{math.log10(next(left) / next(left)):.4f}"
        sections[len(ngram)].append(line)
    lines = ["\\data\\", *(f"ngram {n}={len(sections[n])}" for n in sorted(sections))]
    for n in sorted(sections):
        lines += ["", f"\\{n}-grams:", *sections[n]]
    return [*lines, "", "\\end\\", ""]


source, out = map(Path, sys.argv[1:])
# The dictionary numbers a word's further pronunciations, as in READ(2).
entries = re.sub(r"\(\d\)", "", (source / "cmudict-en-us.dict").read_text()).upper().splitlines()
vocabulary = {entry.split()[0] for entry in entries} | {"<S>", "</S>"}
trigram = pruned(*read_trie(source / "en-us.lm.bin"), vocabulary)
write_lines(out / "lexicon.txt", (entry for entry in entries if (entry.split()[0],) in trigram))
(out / "lm.arpa.gz").write_bytes(gzip.compress("\n".join(arpa_lines(trigram)).encode(), mtime=0))
