"""``adapt-corpus``: a model adapted on some speakers serves others like them."""

import json
import re
import shutil
import zipfile
from pathlib import Path

import pytest
from support import ROOT, as_sat_model

import kaldi_mllr as km
from kaldi_mllr.audio.population import estimate, summed_stats
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.folders.model_dir import new_model
from kaldi_mllr.kaldi.text import read_keyed

GRAPH = "exp/tri1/graph"


@pytest.fixture
def halves(work):
    for folder, speakers in (("some", ("f2", "f4")), ("other", ("f3",))):
        Path(folder).mkdir()
        for name in ("feats.scp", "text", "utt2spk", "spk2utt", "cmvn.scp"):
            lines = Path("data/test", name).read_text().splitlines(True)
            Path(folder, name).write_text("".join(n for n in lines if n.startswith(speakers)))


def unadapted_rate(cli, model):
    said = cli("decode", "--passes=1", model, "other", GRAPH, "out").err
    return float(re.search(r"([0-9.]+)% unadapted", said)[1])


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("labels", ["data/lang", GRAPH])
def test_another_speaker_gains_with_transcripts_or_without(labels, halves, cli):
    before = contents("exp")
    if labels == GRAPH:
        Path("some/text").unlink()
    cli("adapt-corpus", "exp/tri1", "some", labels, "a/b/c/d/new")
    assert contents("exp") == before and Path("a/b/c/d/new/mfcc.conf").exists()
    assert unadapted_rate(cli, "a/b/c/d/new") < unadapted_rate(cli, "exp/tri1") / 2


def test_both_models_of_a_sat_system_stay_in_their_own_space(halves, cli, model):
    as_sat_model(model)
    cli("adapt-corpus", "exp/tri1", "some", "data/lang", "new")
    assert unadapted_rate(cli, "new") < unadapted_rate(cli, "exp/tri1") / 2
    old, new, first = (
        km.read_model(n).gmms.means
        for n in ("exp/tri1/final.mdl", "new/final.mdl", "new/final.alimdl")
    )
    assert 0 < abs(new - old).mean() < abs(first - old).mean() / 2


def test_stored_statistics_and_folders_of_this_version_open(halves, cli):
    Path("new").mkdir()
    shutil.copy(ROOT / "tests/data/v1/adapted.json", "new")
    moments = summed_stats([ROOT / "tests/data/v1/population.stats"], exp := ExpDir("exp/tri1"))
    with new_model(exp, Path("new")) as write:
        write(estimate(exp, moments))
    assert unadapted_rate(cli, "new") < unadapted_rate(cli, "exp/tri1") / 2


def test_it_writes_only_into_a_folder_of_its_own(halves, cli):
    before = contents("exp")
    for out, why in {
        "exp/tri1": "is the model",
        "exp/tri1/new": "lies in it",
        "data": "other files",
        "a.zip": "is a zip",
    }.items():
        cli("adapt-corpus", "exp/tri1", "some", "data/lang", out, fails=why)
    assert contents("exp") == before


def test_a_zip_comes_back_in_its_own_layout(cli, work):
    features = {"sample_frequency": 22050, "high_frequency": 7600, "dither": 100, "energy_floor": 0}
    with zipfile.ZipFile("old.zip", "w") as archive:
        for name in ("final.mdl", "tree", "phones.txt"):
            archive.write(f"exp/tri1/{name}", f"old/{name}")
        archive.writestr("old/meta.json", json.dumps({"features": features}))
        archive.writestr("old/rules.yaml", "rules: []")
    for out in ("new", "only.zip"):
        cli("adapt-corpus", "old.zip", "recordings", "lexicon.txt", out)
    with zipfile.ZipFile("new/new.zip") as new, zipfile.ZipFile("only.zip") as only:
        assert new.read("new/rules.yaml") == b"rules: []" and len(new.namelist()) == 5
        assert (
            new.read("new/final.mdl")
            == only.read("only/final.mdl")
            == Path("new/final.mdl").read_bytes()
        )
    shutil.rmtree("conf")
    cli("decode", "only.zip", "recordings", GRAPH, "out")
    assert read_keyed("out/unadapted.txt") == read_keyed("out/reference.txt")


def test_the_script_gives_the_commands_model_and_kaldi_reads_it(halves, recipe, cli):
    cli("adapt-corpus", "exp/tri1", "some", "data/lang", "one")
    recipe("local/adapt_corpus_mllr.sh --nj 2 some data/lang exp/tri1 exp/jobs")
    one, jobs = (km.read_model(f"{name}/final.mdl").gmms.means for name in ("one", "exp/jobs"))
    assert jobs == pytest.approx(one, abs=1e-2)
    recipe(f"steps/decode.sh --nj 1 --skip-scoring true {GRAPH} other exp/jobs/decode")
