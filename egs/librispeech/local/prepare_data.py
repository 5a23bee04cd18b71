"""LibriSpeech (CC BY 4.0).

The arguments are the folder that holds train-clean-5 and dev-clean, the lexicon, and the seconds of
speech to keep of each test reader. If that is empty, it keeps the reader's first chapter.
"""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

from corpus import Recording, write_lines, write_set


def read_part(name: str) -> list[Recording]:
    recordings = []
    for chapter in sorted(Path(sys.argv[1], name).glob("*/*/*.trans.txt")):
        for key, *words in map(str.split, chapter.read_text().splitlines()):
            reader, rest = key.split("-", 1)
            # Of one length, so that utterances sort as their speakers do.
            recordings.append(
                Recording(f"{reader:0>4}", rest, chapter.parent / f"{key}.flac", words)
            )
    return recordings


def seconds(recording: Recording) -> float:
    fields = ["metaflac", "--show-total-samples", "--show-sample-rate", recording.audio]
    samples, rate = subprocess.run(fields, check=True, capture_output=True).stdout.split()
    return int(samples) / int(rate)


test, observed, chapters = [], Counter(), {}
for recording in read_part("dev-clean"):
    if not sys.argv[3]:
        folder = recording.audio.parent
        test += [recording] * (chapters.setdefault(recording.speaker, folder) == folder)
    elif observed[recording.speaker] < float(sys.argv[3]):
        observed[recording.speaker] += seconds(recording)
        test.append(recording)
write_set(Path("data/train"), read_part("train-clean-5"))
write_set(Path("data/test"), test)

# Stress marks go, and with them some pronunciations become the same.
lines = map(str.split, Path(sys.argv[2]).read_text().splitlines())
entries = {(word, re.sub("[0-9]", "", " ".join(phones))) for word, *phones in lines}
entries.add(("<UNK>", "SPN"))
phones = {phone for _, spelling in entries for phone in spelling.split()} - {"SIL", "SPN"}
write_lines(Path("data/dict/lexicon.txt"), map(" ".join, sorted(entries)))
write_lines(Path("data/dict/nonsilence_phones.txt"), sorted(phones))
write_lines(Path("data/dict/silence_phones.txt"), ["SIL", "SPN"])
write_lines(Path("data/dict/optional_silence.txt"), ["SIL"])
