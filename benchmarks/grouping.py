"""Time and memory of --find-speakers' grouping, on voices drawn from known speakers.

python benchmarks/grouping.py
"""

import resource
import time

import numpy as np

from kaldi_mllr.adapt.voices.grouping import group_voices
from kaldi_mllr.adapt.voices.meter import Voice
from kaldi_mllr.base.spool import Spool
from kaldi_mllr.evaluate.scoring import markdown_table

PHONES, DIM, EACH = 42, 40, 50


def drawn(speakers):
    rng = np.random.default_rng(0)
    for _ in range(speakers):
        offsets = rng.normal(0, 0.2, DIM) + rng.normal(0, 0.15, (PHONES, DIM))
        for _ in range(EACH):
            counts = rng.integers(0, 12, PHONES) * (rng.random(PHONES) < 0.7)
            sums = (
                counts[:, None] * offsets + rng.normal(size=offsets.shape) * counts[:, None] ** 0.5
            )
            yield Voice(*(part.astype("f4") for part in (counts, sums, counts > 0)))


rows = []
for count in (10_000, 100_000):
    voices, start = Spool(drawn(count // EACH)), time.process_time()
    groups = group_voices(voices).groups
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rows.append([count, count // EACH, groups.max() + 1, f"{seconds:.0f}", peak // 1024])
head = ["utterances", "speakers", "groups", "CPU seconds", "peak MB"]
print(f"## Grouping voices\n\n{markdown_table(head, rows)}\n")
