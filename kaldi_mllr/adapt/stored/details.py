"""``details.jsonl``: one JSON object a speaker, which says how it was adapted to."""

import json
from pathlib import Path
from typing import Any

from ...errors import KaldiMllrError, check_version
from ...kaldi.files import plain
from ...kaldi.text import read_lines

DETAILS_VERSION = 1
Record = dict[str, Any]


def parse_record(text: str, where: str, version: int, cure: str) -> Record:
    """A JSON object of our own, of this format version."""
    try:
        record: Any = json.loads(text)
        stated = record["version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise KaldiMllrError(f"{where} is not a result of kaldi-mllr.\n{cure}") from error
    check_version(where, stated, version)
    return dict(record)


def read_details(folder: Path) -> dict[str, Record]:
    """Those of all of the folder's jobs, by speaker."""
    details, cure = {}, "Run the step that wrote it again."
    for path in sorted(folder.glob("details*.jsonl")):
        for number, line in read_lines(plain(path)):
            record = parse_record(line, f"{path}, line {number}", DETAILS_VERSION, cure)
            details[str(record.get("speaker"))] = record
    return details
