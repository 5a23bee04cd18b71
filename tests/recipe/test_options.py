"""How the scripts take their options, and what they decide before any job."""

import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import ENROL, ROOT, thin

import kaldi_mllr as km
from kaldi_mllr.adapt import outputs
from kaldi_mllr.adapt.stored.details import read_details
from kaldi_mllr.errors import KaldiMllrError
from kaldi_mllr.recipe import SCRIPTS, jobs, script
from kaldi_mllr.recipe.decode import Decode

WHERE = ("exp/tri1/graph", "data/test", "exp/tri1/d")
DECODE = f"local/decode_mllr.sh --nj 1 --passes 1 {{}} {' '.join(WHERE)}"


@pytest.fixture
def values(work, cli, monkeypatch):
    """Those that the decoding script gets."""
    got = []
    monkeypatch.setattr(script, "check_programs", lambda *_: None)
    monkeypatch.setattr(Decode, "run", lambda self: got.append(self.values))

    def run(*options, fails=None):
        cli("decode_mllr.sh", *options, *WHERE, fails=fails)
        return got and got.pop()

    return run


@pytest.fixture
def checks(work, cli, monkeypatch):
    """What the decoding script says up to where it would split the data."""

    def stop(*_):
        raise KaldiMllrError("checked")

    monkeypatch.setattr(script, "check_programs", lambda *_: None)
    monkeypatch.setattr(jobs.Jobs, "split", stop)
    return lambda *options, fails="checked": (
        cli("decode_mllr.sh", *options, *WHERE, fails=fails).err
    )


def test_kaldis_form_of_an_option_and_that_of_our_advice(values):
    for words in ("--keep-gmms true --first_beam 9", "--keep-gmms --first-beam=9"):
        assert values(*words.split()) == {"keep_gmms": True, "first_beam": 9}
    assert values("--scoring-opts", "--min-lmwt 9", "--si-dir", "", "--iterations", "") == {
        "scoring_opts": "--min-lmwt 9"
    }
    assert values("--exact-transcripts") == {"exact_transcripts": True}
    assert values("--mllr-opts", "--prior=")["prior"] == ""
    values("--cmd", "", fails="--cmd is empty")
    values("--beam", "wide", fails="--beam=wide is not valid")
    values("--mllr-opts", "method=wpc", fails='holds "method=wpc"')


def test_a_config_is_shell_code_and_flags_win(values, monkeypatch):
    monkeypatch.setenv("acwt", "7")
    Path("decode.config").write_bytes(
        b"\xef\xbb\xbf# wide\r\nbeam=20 # or 13\r\n\r\nlattice_beam=$((beam / 2))\r\nnj=9\r\n"
        b"cmd='queue.pl --mem 2G'\r\nof_another_script=1\r\necho hello\r\n"
    )
    wanted = {"beam": 20, "lattice_beam": 10, "nj": 2, "cmd": "queue.pl --mem 2G"}
    assert values("--nj", "2", "--config", "decode.config") == wanted
    Path("preset.yaml").write_text("method: wpc\niterations: 3\nspace: feature\n")
    values("--config", "preset.yaml", fails="--mllr-config")
    got = values("--space", "both", "--mllr-config", "preset.yaml", "--mllr-opts", "--iterations=2")
    assert (got["method"], got["iterations"], got["space"]) == ("wpc", "2", "both")


@pytest.mark.parametrize("name", SCRIPTS)
def test_each_script_has_its_help_and_says_if_we_are_not_on_the_path(name, env, tmp_path):
    path = ROOT / "local" / name
    done = subprocess.run([path, "--help"], env=env, cwd=tmp_path, capture_output=True, text=True)
    usage = done.stderr.splitlines()[0]
    assert f"# {usage}\n" in path.read_text() and "\n  --cmd run.pl\n" in done.stderr
    done = subprocess.run([path], env={"PATH": "/usr/bin:/bin"}, capture_output=True, text=True)
    assert done.returncode == 1 and "path.sh" in done.stderr


def test_the_manual_shows_only_options_that_the_scripts_take():
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in ("from-fmllr.md",))
    for title, name in (("decoding", "decode_mllr.sh"), ("aligning", "align_mllr.sh")):
        table = text.split(f"## Options for {title}")[1].split("\n\n")[2]
        shown = {
            f for row in table.splitlines() for f in re.findall(r"--([\w-]+)", row.split("|")[1])
        }
        assert len(shown) > 15 and shown - {"-", "config"} <= {
            *script.specs_of(script.script_class(name).groups)
        }


def test_a_sat_model_needs_feature_transforms(checks):
    shutil.copy("final.mdl", "exp/tri1/final.alimdl")
    checks("--space", "model", fails="is a SAT model")


def test_large_output_is_announced_and_too_large_refused(checks, cli, monkeypatch):
    align = (
        "align",
        "--keep-gmms",
        "--space=model",
        "exp/tri1",
        "recordings",
        "lexicon.txt",
        "out",
    )
    cli(*align)
    # The recordings are of two speakers, and data/test has four.
    size = 2 * Path("out/gmms.ark").stat().st_size
    monkeypatch.setattr(outputs, "LARGE_OUTPUT_BYTES", size)
    assert "GB" not in checks("--keep-gmms", "true")
    monkeypatch.setattr(outputs, "LARGE_OUTPUT_BYTES", 0.99 * size)
    assert "drop --keep-gmms" in checks("--keep-gmms", "true")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0.99 * size))
    checks("--keep-gmms", "true", fails="drop --keep-gmms")
    assert "GB" not in checks()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0.49 * size))
    cli(*align, fails="drop --keep-gmms")
    assert Path("out/gmms.ark").stat().st_size == size / 2


def test_the_prior_beside_the_model(checks, est, cli, model):
    est(command="train-prior", name="train", out="exp/tri1/mllr.prior")
    Path("flow.yaml").write_text("{method: wpc}")
    assert "Using the prior exp/tri1/mllr.prior" in checks()
    assert "mllr.prior" not in checks("--mllr-config", "flow.yaml") + checks("--prior", "")
    for out, options in [
        ("found", []),
        ("named", ["--prior=exp/tri1/mllr.prior"]),
        ("none", ["--prior="]),
    ]:
        cli("adapt", *options, *ENROL, out)
    found, named, none = (Path(d, "xforms.ark").read_bytes() for d in ("found", "named", "none"))
    assert found == named != none
    speakers = km.Adapter.from_directory("exp/tri1").adapt_directory(
        "data/test", "exp/tri1_ali_test"
    )
    assert "trained rows" in next(speakers)[1].details["strengths"]
    retrained = replace(model, gmms=replace(model.gmms, means=model.gmms.means + 1))
    km.write_model("exp/tri1/final.mdl", retrained)
    assert "another model" in (said := checks()) and "Using the prior" not in said


def test_what_the_script_adds_to_a_named_method_is_said(checks):
    said = checks("--method", "full")
    assert all(part in said for part in ("4 passes", "16 folds", "rescoring", "narrow first pass"))
    assert "Added" not in checks()


def test_a_plain_decode_is_one_job_that_can_be_run_again_by_hand(recipe):
    thin("f2", 4)
    Path("queue.sh").write_text('#!/bin/sh\necho "$@" >>queued\nexec run.pl "$@"\n')
    Path("queue.sh").chmod(0o755)
    Path("bin").mkdir()
    Path("bin/lattice-determinize-pruned").write_text("#!/bin/sh\nexit 255\n")
    Path("bin/lattice-determinize-pruned").chmod(0o755)
    done = recipe(f"PATH=$PWD/bin:$PATH {DECODE.format('--cmd ./queue.sh')}", check=False)
    log = Path("exp/tri1/d/log/decode.1.log")
    assert "lattice-determinize-pruned failed" in done.stderr and str(log) in done.stderr
    assert len(Path("queued").read_text().splitlines()) == 1
    assert log.read_text().count("VLOG (kaldi-mllr job) latgen-faster-mapped") == 2
    recipe(". ./path.sh; " + log.read_text().splitlines()[0].removeprefix("# "))
    # The first pass has outlived the failure.
    assert "reuses the first pass" in recipe(DECODE.format("--stage 1")).stderr
    assert os.listdir("exp/tri1/d/log") == ["decode.1.log"]


def test_two_runs_on_one_data_folder_only_read_it(recipe):
    thin(count=2)
    before = sorted(Path("data").rglob("*"))
    Path("exp/tri1/regtree").unlink()
    recipe("chmod -R a-w data exp/tri1/graph exp/tri1/final.mdl exp/tri1/tree")
    decode = "local/decode_mllr.sh --nj 3 --passes 1 exp/tri1/graph data/test exp/tri1/"
    align = "local/align_mllr.sh --nj 3 data/test data/lang exp/tri1 exp/ali"
    recipe(f"{decode}a & a=$!; {align} & b=$!; {decode}b && wait $a && wait $b")
    assert sorted(Path("data").rglob("*")) == before
    assert all(path.stat().st_mode & 0o200 for path in Path("exp/ali").iterdir())
    recipe("chmod -R u+w data; . ./path.sh; utils/split_data.sh data/test 3")
    for job in "123":
        ours = [key for key, _ in km.read_features(f"ark:exp/ali/trans.{job}")]
        lines = Path(f"data/test/split3/{job}/spk2utt").read_text().splitlines()
        assert ours == [line.split()[0] for line in lines]
    assert read_details(Path("exp/tri1/a")) == read_details(Path("exp/tri1/b"))
