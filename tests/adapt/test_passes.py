"""Adapting without transcripts, with the embedded decoder."""

import json
from pathlib import Path

from support import FOLDERS, rates


def test_adapting_without_transcripts(cli, work):
    unadapted, *found = rates(cli, *FOLDERS, "auto", "structured descend=true")
    assert max(found) < unadapted
    Path("data/test/text").unlink()
    cli("adapt", "--method=structured", "--descend", *FOLDERS, "exp/tri1/graph", "out")
    passes = [
        json.loads(line)["passes"] for line in Path("out/details.jsonl").read_text().splitlines()
    ]
    assert min(passes) < 8 and max(passes) > 1
