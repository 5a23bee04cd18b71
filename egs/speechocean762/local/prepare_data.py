"""speechocean762: all adults to train on, the test part's six-year-olds to adapt to.

The argument is the corpus.
"""

import re
import sys
from collections import defaultdict
from pathlib import Path

from corpus import Recording, write_recipe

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

write_recipe(adults, children, lexicon, adapt_on=10, prompts=prompts)
