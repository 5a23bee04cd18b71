"""Free Spoken Digit Dataset (CC BY-SA 4.0). Arguments: the corpus, then the training speakers."""

import sys
from pathlib import Path

from corpus import DIGITS, Recording, write_recipe

recordings = []
for path in Path(sys.argv[1]).glob("recordings/*.wav"):
    digit, speaker, take = path.stem.split("_")
    recordings.append(Recording(speaker, f"{digit}_{take:0>2}", path, [list(DIGITS)[int(digit)]]))

write_recipe(
    [r for r in recordings if r.speaker in sys.argv[2:]],
    [r for r in recordings if r.speaker not in sys.argv[2:]],
    DIGITS,
    adapt_on=200,
)
