"""speechocean762: adults to train on, and the test part's six-year-olds to adapt to.

The argument is the corpus. Some adults are kept out of training, as data/adults. They are the
matched speakers of egs/papers.
"""

import re
import sys
from collections import defaultdict
from pathlib import Path

from corpus import Recording, write_recipe, write_test_set

MATCHED_SPEAKERS = 24
root = Path(sys.argv[1])


def table(name: str) -> list[list[str]]:
    return [line.split() for line in (root / name).read_text().splitlines()]


lexicon = defaultdict(list)
for word, *phones in table("resource/lexicon.txt"):
    lexicon[word].append(re.sub("[0-9]", "", " ".join(phones)))

adults, children, prompts = [], [], []
for part in ("train", "test"):
    age, audio, speaker = (
        dict(table(f"{part}/{name}")) for name in ("spk2age", "wav.scp", "utt2spk")
    )
    for name, *words in table(f"{part}/text"):
        prompts.append(words)
        recording = Recording(speaker[name], name, root / audio[name], words)
        if int(age[speaker[name]]) >= 18:
            adults.append(recording)
        elif part == "test" and int(age[speaker[name]]) <= 6:
            children.append(recording)

names = sorted({recording.speaker for recording in adults})
matched = set(names[:: len(names) // MATCHED_SPEAKERS][:MATCHED_SPEAKERS])
train = [recording for recording in adults if recording.speaker not in matched]
write_recipe(train, children, lexicon, adapt_on=10, prompts=prompts)
write_test_set(Path("data/adults"), [r for r in adults if r.speaker in matched], adapt_on=10)
