"""What every recipe's prepare_data.py ends with: Kaldi's data folders, a lexicon and a grammar."""

import math
import random
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

Lexicon = dict[str, list[str]]
DIGITS: Lexicon = {
    "ZERO": ["Z IH R OW"],
    "ONE": ["W AH N"],
    "TWO": ["T UW"],
    "THREE": ["TH R IY"],
    "FOUR": ["F AO R"],
    "FIVE": ["F AY V"],
    "SIX": ["S IH K S"],
    "SEVEN": ["S EH V AH N"],
    "EIGHT": ["EY T"],
    "NINE": ["N AY N"],
}


class Recording(NamedTuple):
    speaker: str
    name: str
    audio: Path
    words: list[str]

    @property
    def key(self) -> str:
        return f"{self.speaker}-{self.name}"


def _write(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines))


def _write_set(folder: Path, recordings: list[Recording]) -> dict[str, list[str]]:
    if not recordings:
        raise SystemExit(f"no recordings for {folder}: check --corpus and the speakers' names.")
    recordings = sorted(recordings, key=lambda recording: recording.key)
    speakers = defaultdict(list)
    for recording in recordings:
        speakers[recording.speaker].append(recording.key)
    _write(folder / "wav.scp", (f"{r.key} {r.audio.resolve()}" for r in recordings))
    _write(folder / "text", (" ".join([r.key, *r.words]) for r in recordings))
    _write(folder / "utt2spk", (f"{r.key} {r.speaker}" for r in recordings))
    _write(folder / "spk2utt", (" ".join([name, *keys]) for name, keys in speakers.items()))
    return speakers


def _word_pairs(prompts: list[list[str]]) -> Iterable[str]:
    """An FST in which a word can follow another if any prompt has that pair."""
    following = defaultdict(set)
    for words in prompts:
        for before, after in zip(["", *words], [*words, ""], strict=True):
            following[before].add(after)
    state = {word: number for number, word in enumerate(sorted(following))}
    for before, number in state.items():
        cost = math.log(len(following[before]))
        for word in sorted(following[before]):
            yield f"{number} {state[word]} {word} {word} {cost}" if word else f"{number} {cost}"


def write_recipe(
    train: list[Recording],
    test: list[Recording],
    lexicon: Lexicon,
    adapt_on: int,
    prompts: list[list[str]] | None = None,
) -> None:
    """``adapt_on`` utterances of each test speaker are set aside, and the rest are scored."""
    _write_set(Path("data/train"), train)
    speakers = _write_set(Path("data/test"), test)
    order = {name: random.Random(name).sample(keys, len(keys)) for name, keys in speakers.items()}
    _write(Path("data/test/adapt_order"), (" ".join([s, *k[:adapt_on]]) for s, k in order.items()))
    _write(
        Path("data/test/test_utts"), sorted(k for keys in order.values() for k in keys[adapt_on:])
    )

    prompts = prompts or [recording.words for recording in train + test]
    words = sorted({word for prompt in prompts for word in prompt})
    entries = [f"{word} {phones}" for word in words for phones in sorted(set(lexicon[word]))]
    folder = Path("data/dict")
    _write(folder / "lexicon.txt", ["<UNK> SIL", *entries])
    _write(folder / "nonsilence_phones.txt", sorted({p for e in entries for p in e.split()[1:]}))
    _write(folder / "silence_phones.txt", ["SIL"])
    _write(folder / "optional_silence.txt", ["SIL"])
    _write(folder / "grammar.txt", _word_pairs(prompts))
