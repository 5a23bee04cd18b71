"""Sizes above which a file is refused at once. All lie well above real use."""

import contextlib
import math
import re
import resource
from pathlib import Path

DIMENSION = 256
GAUSSIANS = 5_000_000
FRAMES = 10_000_000
MATRIX_COLUMNS = 65_536
MATRIX_CELLS = 500_000_000
ENTRIES_PER_FRAME = 100_000
TREE_NODES = 200_000
PHONES = 100_000
HMM_STATES = 1_000
TRANSITIONS = 10_000_000
GRAPH_STATES = 500_000_000
WORD_LETTERS = 5000
KEY_BYTES = 4_096
TEXT_ENTRY_BYTES = 1 << 30
CONFIG_BYTES = 1 << 20
CONFIG_DEPTH = 4
STORE_BYTES = 1 << 33
# Squares of features and means must fit single precision, as in Kaldi.
MAGNITUDE = 1e12
# Of one recording or segment that is decoded or aligned from audio.
UTTERANCE_SECONDS = 3600
# Of a language model that make-graph takes.
NGRAMS = 2_000_000
SENTENCE_BYTES = 1 << 23
AUDIO_BYTES = 1 << 32
ZIP_MEMBER_BYTES = 1 << 31


def free_memory() -> float:
    """In bytes: the least that the machine, a container and ``ulimit -v`` allow."""
    bounds = [math.inf, *(n for n in resource.getrlimit(resource.RLIMIT_AS)[:1] if n > 0)]
    for name, pattern, unit in (
        ("/proc/meminfo", r"(?:MemAvailable|SwapFree): *([0-9]+)", 1024),
        ("/sys/fs/cgroup/memory.max", "([0-9]+)", 1),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "([0-9]+)", 1),
    ):
        with contextlib.suppress(OSError):
            bounds.append(
                unit * sum(map(int, re.findall(pattern, Path(name).read_text()))) or math.inf
            )
    return min(bounds)
