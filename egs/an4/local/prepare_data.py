"""AN4 (Carnegie Mellon University). Arguments: the corpus, and who to train on: men or women."""

import re
import sys
from collections import defaultdict
from pathlib import Path

from corpus import Recording, write_recipe

root, trained_on = Path(sys.argv[1]), {"men": "m", "women": "f"}[sys.argv[2]]
lexicon = defaultdict(list)
for line in (root / "etc/an4.dic").read_text().splitlines():
    word, *phones = line.split()
    lexicon[word.partition("(")[0]].append(" ".join(phones))

audio = {path.stem: path for path in root.glob("wav/*/*/*.wav")}
recordings = []
for part in ("train", "test"):
    for line in (root / f"etc/an4_{part}.transcription").read_text().splitlines():
        *words, label = re.sub("</?s>", "", line).split()
        name, speaker, _ = label.strip("()").split("-")
        recordings.append(Recording(speaker, name, audio[label.strip("()")], words))

write_recipe(
    [r for r in recordings if r.speaker[0] == trained_on],
    [r for r in recordings if r.speaker[0] != trained_on],
    lexicon,
    adapt_on=5,
)
