"""Coverage-guided fuzzing of the readers. Needs atheris; not part of the test suite.

python tests/fuzz.py CORPUS_DIR -max_total_time=300 -timeout=10 -rss_limit_mb=1000

The first byte of an input chooses the reader. Turn any fault into a case in test_readers.py.
"""

import contextlib
import sys
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["kaldi_mllr"]):
    from readers import READERS

    from kaldi_mllr.errors import KaldiMllrError

CHOICES = list(READERS.values())


def try_input(data):
    with contextlib.suppress(KaldiMllrError):
        if data:
            CHOICES[data[0] % len(CHOICES)][0](data[1:])


if __name__ == "__main__":
    folders = Path(sys.argv[1])
    folders.mkdir(exist_ok=True)
    for number, (_, seeds) in enumerate(CHOICES):
        for place, seed in enumerate(seeds):
            (folders / f"seed-{number}-{place}").write_bytes(bytes([number]) + seed)
    warnings.simplefilter("error")
    atheris.ModelContext(sys.argv, try_input)
    atheris.Fuzz()
