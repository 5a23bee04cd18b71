"""Reading what a report is made from, into the form of ``evaluate``'s result."""

from pathlib import Path

from ..adapt.stored.details import parse_record, read_details
from ..base.word_errors import score
from ..errors import KaldiMllrError
from ..kaldi.files import plain
from ..kaldi.regtree import read_tree
from ..kaldi.text import read_keyed, read_text, split_words
from .alignment import alignment_summary
from .scoring import (
    BASELINE,
    FRAMES_PER_SECOND,
    RESULT_KIND,
    RESULT_VERSION,
    Record,
    make_result,
    make_row,
    without_folders,
)

CURE = (
    "Give the file from evaluate --write-result, or a folder from decode, align, adapt or a script."
)


def _lines(folder: Path, *names: str) -> dict[str, str]:
    """The first of these files that there is."""
    return next((read_keyed(plain(folder / n)) for n in names if (folder / n).exists()), {})


def _record(keys: list[str], said: dict[str, str], references: dict[str, str]) -> Record:
    """An utterance that was not decoded counts as all deletions."""
    record: Record = {"words": 0, "errors": []}
    if scored := [key for key in keys if key in references]:
        record = score(
            *([split_words(side.get(k, "")) for k in scored] for side in (references, said))
        )
    return record | {"seconds": 0, "said": {key: said[key] for key in keys if key in said}}


def _from_folder(folder: Path) -> Record:
    details = read_details(folder)
    if not details:
        raise KaldiMllrError(f"{folder} has no details.jsonl.\n{CURE}")
    keys: dict[str, list[str]] = {speaker: [] for speaker in details}
    for key, speaker in _lines(folder, "utt2spk").items():
        keys.setdefault(speaker, []).append(key)
    references, said = _lines(folder, "reference.txt"), _lines(folder, "adapted.txt", "text")
    notes = {key: f"misfit {value}" for key, value in _lines(folder, "fit.txt").items()}
    notes |= {
        key: f"skipped: {without_folders(why)}" for key, why in _lines(folder, "failed.txt").items()
    }
    speakers = {
        speaker: _record(utterances, said, references)
        | {
            "seconds": details.get(speaker, {}).get("frames", 0) / FRAMES_PER_SECOND,
            "details": details.get(speaker),
            "references": {key: references[key] for key in utterances if key in references},
            "notes": {key: notes[key] for key in utterances if key in notes},
        }
        for speaker, utterances in keys.items()
    }
    rows = [make_row(next(iter(details.values()))["method"], None, speakers)]
    # The script's unadapted.txt is its first pass, which is too narrow for a baseline.
    is_scripts = (folder / "adapted.txt").exists()
    if before := _lines(folder, "baseline.txt" if is_scripts else "unadapted.txt"):
        records = {
            speaker: _record(utterances, before, references) for speaker, utterances in keys.items()
        }
        rows.insert(0, make_row(BASELINE, 0, records))
    tree = folder / "regtree"
    parents = read_tree(plain(tree)).parents.tolist() if tree.exists() else []
    result = make_result(folder.name or str(folder), rows, parents)
    if (folder / "fit.txt").exists():
        return result | {"alignment": alignment_summary(folder)}
    return result | {"words_first": bool(said)}


def read_result(name: str) -> Record:
    if Path(name).is_dir():
        return _from_folder(Path(name))
    result = parse_record(read_text(name), name, RESULT_VERSION, CURE)
    if result.get("kind") != RESULT_KIND:
        raise KaldiMllrError(f"{name} is not a result of evaluate.\n{CURE}")
    return result
