"""Reading what a report is made from, into the form of ``evaluate``'s result."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

from ..errors import KaldiMllrError
from ..io.details import parse_record, read_details
from ..io.files import plain
from ..io.regtree import read_tree
from ..io.text import read_keyed, read_lists, read_text
from .scoring import (
    BASELINE,
    FRAMES_PER_SECOND,
    RESULT_KIND,
    RESULT_VERSION,
    Record,
    make_result,
    make_row,
    score,
)

CURE = "Give the file from evaluate --write-result, or a folder from adapt or local/decode_mllr.sh."


def _scores(folder: Path, name: str) -> dict[str, Record]:
    """An utterance that was not decoded counts as all deletions."""
    if not all((folder / file).exists() for file in (name, "reference.txt", "utt2spk")):
        return {}
    references, hypotheses = (read_lists(plain(folder / file)) for file in ("reference.txt", name))
    keys = defaultdict(list)
    for key, speaker in read_keyed(plain(folder / "utt2spk")).items():
        if key in references:
            keys[speaker].append(key)
    return {
        speaker: score((references[k] for k in own), (hypotheses.get(k, []) for k in own))
        | {"seconds": 0}
        for speaker, own in keys.items()
    }


def _from_folder(folder: Path) -> Record:
    details = read_details(folder)
    if not details:
        raise KaldiMllrError(f"{folder} has no details.jsonl.\n{CURE}")
    speakers = _scores(folder, "adapted.txt") or {
        key: {"words": 0, "errors": []} for key in details
    }
    for key, record in speakers.items():
        record["seconds"] = details.get(key, {}).get("frames", 0) / FRAMES_PER_SECOND
        record["details"] = details.get(key)
    rows = [make_row(next(iter(details.values()))["method"], None, speakers)]
    if baseline := _scores(folder, "unadapted.txt"):
        rows.insert(0, make_row(BASELINE, 0, baseline))
    tree = folder / "regtree"
    parents = read_tree(plain(tree)).parents.tolist() if tree.exists() else []
    return make_result(folder.name or str(folder), rows, parents)


def read_result(name: str) -> Record:
    if Path(name).is_dir():
        return _from_folder(Path(name))
    result = parse_record(read_text(name), name, RESULT_VERSION, CURE)
    if result.get("kind") != RESULT_KIND:
        raise KaldiMllrError(f"{name} is not a result of evaluate.\n{CURE}")
    return result
