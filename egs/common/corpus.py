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


def _as_wav(path: Path) -> str:
    return f"flac -c -d -s {path} |" if path.suffix == ".flac" else str(path)


def write_lines(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines))


def write_set(folder: Path, recordings: list[Recording]) -> dict[str, list[str]]:
    if not recordings:
        raise SystemExit(f"no recordings for {folder}: check --corpus and the speakers' names.")
    recordings = sorted(recordings, key=lambda recording: recording.key)
    speakers = defaultdict(list)
    for recording in recordings:
        speakers[recording.speaker].append(recording.key)
    write_lines(folder / "wav.scp", (f"{r.key} {_as_wav(r.audio.resolve())}" for r in recordings))
    write_lines(folder / "text", (" ".join([r.key, *r.words]) for r in recordings))
    write_lines(folder / "utt2spk", (f"{r.key} {r.speaker}" for r in recordings))
    write_lines(folder / "spk2utt", (" ".join([name, *keys]) for name, keys in speakers.items()))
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


def write_test_set(folder: Path, recordings: list[Recording], adapt_on: int) -> None:
    """``adapt_on`` utterances of each speaker are set aside, and the rest are scored."""
    speakers = write_set(folder, recordings)
    order = {name: random.Random(name).sample(keys, len(keys)) for name, keys in speakers.items()}
    write_lines(folder / "adapt_order", (" ".join([s, *k[:adapt_on]]) for s, k in order.items()))
    write_lines(folder / "test_utts", sorted(k for keys in order.values() for k in keys[adapt_on:]))


def write_recipe(
    train: list[Recording],
    test: list[Recording],
    lexicon: Lexicon,
    adapt_on: int,
    prompts: list[list[str]] | None = None,
) -> None:
    write_set(Path("data/train"), train)
    write_test_set(Path("data/test"), test, adapt_on)

    prompts = prompts or [recording.words for recording in train + test]
    words = sorted({word for prompt in prompts for word in prompt})
    entries = [f"{word} {phones}" for word in words for phones in sorted(set(lexicon[word]))]
    folder = Path("data/dict")
    write_lines(folder / "lexicon.txt", ["<UNK> SIL", *entries])
    write_lines(
        folder / "nonsilence_phones.txt", sorted({p for e in entries for p in e.split()[1:]})
    )
    write_lines(folder / "silence_phones.txt", ["SIL"])
    write_lines(folder / "optional_silence.txt", ["SIL"])
    write_lines(folder / "grammar.txt", _word_pairs(prompts))
