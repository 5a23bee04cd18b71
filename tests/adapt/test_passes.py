"""Adapting without transcripts, with the embedded decoder."""

import json
from pathlib import Path

from support import FOLDERS, rates, thin

import kaldi_mllr as km


def test_adapting_without_transcripts(cli, work):
    thin("f2 f4", 15)
    unadapted, *found = rates(cli, *FOLDERS, "auto", "structured descend=true")
    assert max(found) < unadapted
    Path("data/test/text").unlink()
    cli("adapt", "--method=structured", "--descend", *FOLDERS, "exp/tri1/graph", "out")
    passes = [
        json.loads(line)["passes"] for line in Path("out/details.jsonl").read_text().splitlines()
    ]
    assert min(passes) < 8 and max(passes) > 1


def test_the_api_decodes_as_adapt_does(cli, work):
    thin("f2 f4", 5)
    cli("adapt", *FOLDERS, "exp/tri1/graph", "out")
    speakers = km.Adapter.from_directory("exp/tri1").adapt_directory("data/test", "exp/tri1/graph")
    km.write_transforms("ark:api", speakers)
    assert Path("api").read_bytes() == Path("out/xforms.ark").read_bytes()
