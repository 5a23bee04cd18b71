"""Everything that a release offered is still there.

``data/v1/interface.json`` was read off release d502d6a. ``data/release-0.2`` has that of 1c015d3,
its scripts, and folders that it wrote. ``data/release-0.3`` has the same of 0a9d63f; its
``fitting/wav.scp`` has been made relative. A later release adds a folder of its own.
"""

import functools
import inspect
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import ENROL, ROOT, ctm, thin

import kaldi_mllr as km
from kaldi_mllr.base.option import convert
from kaldi_mllr.cli.command import specs_of
from kaldi_mllr.cli.main import FOR_SCRIPTS, NAMES, load

RELEASED = json.loads((ROOT / "tests/data/v1/interface.json").read_text())
STORED = ROOT / "tests/data/release-0.2"
SECOND = json.loads((STORED / "interface.json").read_text())
STORED_THIRD = ROOT / "tests/data/release-0.3"
THIRD = json.loads((STORED_THIRD / "interface.json").read_text())


def released(part):
    return [*RELEASED[part].items(), *SECOND[part].items(), *THIRD[part].items()]


@pytest.mark.parametrize("name, parameters", released("python"))
def test_functions_keep_their_parameters(name, parameters):
    assert name.split(".")[0] in km.__all__
    found = functools.reduce(getattr, name.split("."), km)
    if parameters is not None:
        now = inspect.signature(found).parameters.values()
        named = [p for p in now if p.kind != p.KEYWORD_ONLY]
        keywords = {p.name for p in now if p.kind == p.KEYWORD_ONLY}
        ordered = [name for name in parameters if name not in keywords]
        assert [p.name for p in named][: len(ordered)] == ordered
        assert all(p.default is not p.empty for p in now if p.name not in parameters)


def test_results_keep_their_attributes(work):
    adapter = km.Adapter.from_directory("exp/tri1")
    _, adaptation = next(adapter.adapt_directory("data/test", "exp/tri1_ali_test"))
    assert adaptation.transforms.matrices.shape[1:] == (39, 40)
    assert len(adaptation.transforms.of_class) == adapter.tree.num_classes
    assert adaptation.feature_transform is None and adaptation.details["adapted"]
    assert (adaptation.features(np.ones((2, 39))) == 1).all()
    assert adapter.model.gmms.offsets[-1] == len(adapter.adapted_model(adaptation).gmms.means)


@pytest.mark.parametrize("then", [SECOND, THIRD], ids=["0.2", "0.3"])
def test_classes_keep_their_fields_and_keywords(then, work):
    adapter = km.Adapter.from_directory("exp/tri1")
    _, adaptation = next(adapter.adapt_directory("data/test", "exp/tri1_ali_test"))
    post = km.Posteriors.from_alignment(np.ones(3, int))
    for found in (adapter, adaptation, post, km.Transcript([], [], 1.0)):
        assert all(hasattr(found, name) for name in then["fields"][type(found).__name__])
    assert post.rivals == 0 and adaptation.noting(a=1).details["a"] == 1
    for name, keywords in then["keywords"].items():
        function = functools.reduce(getattr, name.split("."), km)
        assert set(keywords) <= set(inspect.signature(function).parameters)


@pytest.mark.parametrize("name", ["shares", "gaussian_posteriors"])
def test_gaussian_posteriors_go_by_the_names_of_both_releases(name):
    _, post = next(km.read_posteriors(f"ark:{ROOT}/tests/data/kaldi/gpost.ark", "gpost"))
    assert len(getattr(post, name)) == post.sizes.sum()
    parts, other = (post.num_frames, post.frames, post.ids, post.weights, True), post.shares[::-1]
    for made in (
        km.Posteriors(*parts, sizes=post.sizes, **{name: other}),
        km.Posteriors(*parts, post.sizes, other),
        replace(post, **{name: other}),
    ):
        assert made.shares is made.gaussian_posteriors is other
    assert replace(post, **{name: None}).shares is None


def test_a_whole_adapted_model_needs_no_particular_tree(work):
    adapter = km.Adapter.from_directory("exp/tri1")
    _, adaptation = next(adapter.adapt_directory("data/test", "exp/tri1_ali_test"))
    other = km.Adapter(adapter.model, km.make_tree(adapter.model, 3))
    assert np.array_equal(other.adapted_model(adaptation).gmms.means, adaptation.refined.means)


@pytest.mark.parametrize("command, then", released("commands"))
def test_commands_keep_their_arguments_and_flags(command, then):
    now = load(command)
    assert command in NAMES + FOR_SCRIPTS and now.arguments == then["arguments"]
    for flag, values in then["flags"].items():
        assert flag in specs_of(now.groups)
        for value in values:
            convert(specs_of(now.groups), flag, value, "")


@pytest.mark.parametrize("script, options", released("scripts"))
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
    thin("f2", 5)
    recipe("local/enrol_mllr.sh --nj 1 --space both data/test data/lang exp/tri1 exp/enrolled")
    recipe(
        "local/decode_mllr.sh --nj 1 --passes 2 --space both "
        "exp/tri1/graph data/test exp/tri1/decode"
    )
    assert set(RELEASED["files"]["enrol_mllr.sh"]) <= set(os.listdir("exp/enrolled"))
    assert set(RELEASED["files"]["decode_mllr.sh"]) <= set(os.listdir("exp/tri1/decode"))
    assert Path("exp/tri1/decode.si/lat.1.gz").exists()
    for folder in ("decode", "decode/pass1"):
        record = json.loads(Path("exp/tri1", folder, "details.1.jsonl").read_text())
        assert set(THIRD["details"]["decode_mllr.sh"]) <= set(record)


@pytest.mark.parametrize(
    "stored, command, source",
    [("decoded", "decode", "exp/tri1/graph"), ("aligned", "align", "lexicon.txt")],
)
def test_stored_results_open_and_are_replaced_whole(stored, command, source, cli, work):
    shutil.copytree(STORED / stored, "out")
    cli("report", "out", "page")
    assert "f2-10" in Path("page").read_text()
    as_then = ["--boundaries=posterior"] * (command == "align")
    assert "edited" not in cli(command, *as_then, "exp/tri1", "recordings/f2", source, "out").err
    assert set(os.listdir(STORED / stored)) <= set(os.listdir("out"))
    assert Path("out/text").read_bytes() == (STORED / stored / "text").read_bytes()
    for key, words in ctm(STORED / stored / "words.ctm").items():
        now = ctm("out/words.ctm")[key]
        assert [w[1] for w in now] == pytest.approx([w[1] for w in words], abs=0.03)


def test_a_stored_default_tree_is_still_known_as_ours(cli, work, model):
    shutil.copytree(STORED / "tri1", "exp/tri1", dirs_exist_ok=True)
    plan = ("plan", "exp/tri1", "data/test", "data/lang/phones/silence.csl")
    cli(*plan)
    assert Path("exp/tri1/regtree.made").read_bytes() == (STORED / "tri1/regtree.made").read_bytes()
    retrained = replace(model.gmms, means=model.gmms.means + 1)
    km.write_model("exp/tri1/final.mdl", replace(model, gmms=retrained))
    cli(*plan)
    assert Path("exp/tri1/regtree.made").read_bytes() != (STORED / "tri1/regtree.made").read_bytes()


def test_stored_alignments_resume_and_a_stored_enrolment_decodes(recipe):
    for name in ("ali", "enrolled"):
        shutil.copytree(STORED / name, name)
    for name, keys in (("some", "f2-0[0-5]"), ("other", "f2-1")):
        recipe(
            f"grep ^{keys} data/test/utt2spk >keys; "
            f"utils/subset_data_dir.sh --utt-list keys data/test data/{name}"
        )
    said = recipe("local/align_mllr.sh --nj 1 --stage 3 data/some data/lang exp/tri1 ali").stdout
    assert "adapting" not in said
    assert Path("ali/trans.1").read_bytes() == (STORED / "ali/trans.1").read_bytes()
    where = "exp/tri1/graph data/other exp/tri1/decode"
    assert (
        "adapted: %WER 0.00"
        in recipe(f"local/decode_mllr.sh --nj 1 --enrolled enrolled {where}").stdout
    )


def test_installed_scripts_of_release_0_2_work_with_todays_command(recipe):
    thin("f2", 10)
    thin(count=4, folder="data/train")
    shutil.copytree(STORED / "local", "old")
    recipe("old/make_mllr_regtree.sh --max-leaves 8 data/lang exp/tri1")
    recipe("old/train_mllr_prior.sh --nj 1 data/train data/lang exp/tri1")
    recipe(
        "old/train_mllr_regtree.sh --nj 1 --level 1 --num-iters 1 data/train data/lang exp/tri1 t"
    )
    recipe("old/align_mllr.sh --nj 1 data/test data/lang exp/tri1 exp/ali")
    recipe("old/enrol_mllr.sh --nj 1 --space both data/test data/lang exp/tri1 exp/enrolled")
    for options in ("--space both", "--enrolled exp/enrolled"):
        said = recipe(f"old/decode_mllr.sh --nj 1 {options} exp/tri1/graph data/test exp/tri1/d")
        assert float(re.search(r" adapted: %WER (\S+)", said.stdout)[1]) < 5
    assert {"trans.1", "ali.1.gz", "final.mdl", "tree"} <= set(os.listdir("exp/ali"))


def test_a_stored_graph_decodes(cli, work):
    cli("decode", "exp/tri1", "recordings/f2", STORED_THIRD / "graph", "out")
    assert Path("out/text").read_bytes() == (STORED_THIRD / "aligned/text").read_bytes()


def test_stored_words_and_fitting_stretches_open_and_are_replaced(cli, work):
    shutil.copytree(STORED_THIRD / "aligned", "out")
    cli("report", "out", "page")
    words = Path("out/words.ctm").read_text().count("\n")
    assert f'["words with a time", {words}]' in Path("page").read_text()
    assert "edited" not in cli("align", "exp/tri1", "recordings/f2", "lexicon.txt", "out").err
    for name in ("words.csv", "fitting/text", "fitting/utt2spk"):
        then, now = (Path(top, name).read_text() for top in (STORED_THIRD / "aligned", "out"))
        assert then.splitlines()[0] == now.splitlines()[0]
        assert then.count("\n") == now.count("\n")


def test_edited_scripts_of_release_0_3_work_with_todays_helpers(recipe):
    thin("f2", 8)
    # As after an upgrade: install keeps the scripts that were edited, and renews the others.
    for name in ("decode_mllr.sh", "adapt_corpus_mllr.sh"):
        shutil.copy(STORED_THIRD / "local" / name, "local")
    recipe("local/adapt_corpus_mllr.sh --nj 1 data/test data/lang exp/tri1 exp/high")
    options = "--nj 1 --passes 2 --find-speakers true"
    said = recipe(f"local/decode_mllr.sh {options} exp/tri1/graph data/test exp/high/d").stdout
    assert float(re.search(r" adapted: %WER (\S+)", said)[1]) < 5
    assert Path("exp/high/d/grouped/spk2utt").exists()
