"""Everything that a release offered is still there.

``data/v1/interface.json`` was read off release d502d6a. A later release adds a file of its own.
"""

import functools
import inspect
import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import ENROL, ROOT

import kaldi_mllr as km
from kaldi_mllr.base.option import convert
from kaldi_mllr.cli.command import specs_of
from kaldi_mllr.cli.main import NAMES, load

RELEASED = json.loads((ROOT / "tests/data/v1/interface.json").read_text())


@pytest.mark.parametrize("name, parameters", RELEASED["python"].items())
def test_functions_keep_their_parameters(name, parameters):
    assert name.split(".")[0] in km.__all__
    found = functools.reduce(getattr, name.split("."), km)
    if parameters is not None:
        now = inspect.signature(found).parameters.values()
        named = [p for p in now if p.kind != p.KEYWORD_ONLY]
        assert [p.name for p in named][: len(parameters)] == parameters
        assert all(p.default is not p.empty for p in now if p.name not in parameters)


def test_results_keep_their_attributes(work):
    adapter = km.Adapter.from_directory("exp/tri1")
    _, adaptation = next(adapter.adapt_directory("data/test", "exp/tri1_ali_test"))
    assert adaptation.transforms.matrices.shape[1:] == (39, 40)
    assert len(adaptation.transforms.of_class) == adapter.tree.num_classes
    assert adaptation.feature_transform is None and adaptation.details["adapted"]
    assert (adaptation.features(np.ones((2, 39))) == 1).all()
    assert adapter.model.gmms.offsets[-1] == len(adapter.adapted_model(adaptation).gmms.means)


def test_a_whole_adapted_model_needs_no_particular_tree(work):
    adapter = km.Adapter.from_directory("exp/tri1")
    _, adaptation = next(adapter.adapt_directory("data/test", "exp/tri1_ali_test"))
    other = km.Adapter(adapter.model, km.make_tree(adapter.model, 3))
    assert np.array_equal(other.adapted_model(adaptation).gmms.means, adaptation.refined.means)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_keep_their_arguments_and_flags(command):
    then, now = RELEASED["commands"][command], load(command)
    assert command in NAMES and now.arguments == then["arguments"]
    for flag, values in then["flags"].items():
        assert flag in specs_of(now.groups)
        for value in values:
            convert(specs_of(now.groups), flag, value, "")


@pytest.mark.parametrize("script, options", RELEASED["scripts"].items())
def test_scripts_keep_their_options(script, options):
    said = subprocess.run([ROOT / "local" / script, "--help"], capture_output=True, text=True)
    assert set(options) <= set(re.findall(r"(?m)^  --(\S+)", said.stderr))


def test_presets_stay():
    assert set(RELEASED["presets"]) <= {path.name for path in ROOT.glob("conf/*.yaml")}


@pytest.mark.parametrize("space", ["model", "feature"])
def test_adapt_keeps_its_files(space, cli, work):
    cli("adapt", f"--space={space}", *ENROL, "out")
    assert set(RELEASED["files"][f"adapt {space}"]) <= set(os.listdir("out"))
    record = json.loads(Path("out/details.jsonl").read_text().splitlines()[0])
    assert set(RELEASED["details"]) <= set(record)


def test_scripts_keep_their_files(recipe):
    recipe("local/enrol_mllr.sh --nj 1 --space both data/test data/lang exp/tri1 exp/enrolled")
    recipe("local/decode_mllr.sh --nj 1 --space both exp/tri1/graph data/test exp/tri1/decode")
    assert set(RELEASED["files"]["enrol_mllr.sh"]) <= set(os.listdir("exp/enrolled"))
    assert set(RELEASED["files"]["decode_mllr.sh"]) <= set(os.listdir("exp/tri1/decode"))
    assert Path("exp/tri1/decode.si/lat.1.gz").exists()
