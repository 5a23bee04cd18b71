"""What the recipes in egs/ share. Running one whole needs its corpus."""

import shutil
import subprocess
from pathlib import Path

import pytest
from support import ROOT

RECIPES = sorted(path.parent.name for path in ROOT.glob("egs/*/run.sh"))


@pytest.fixture
def egs(tmp_path, monkeypatch):
    made = shutil.ignore_patterns("data", "exp", "corpus", "steps", "utils")
    shutil.copytree(ROOT / "egs", tmp_path / "egs", ignore=made)
    monkeypatch.chdir(tmp_path / "egs")


@pytest.mark.parametrize("name", RECIPES)
def test_help_needs_no_kaldi_and_cmd_sh_has_kaldis_names(name):
    def run(command):
        env, folder = {"PATH": "/usr/bin:/bin", "KALDI_ROOT": "/absent"}, ROOT / "egs" / name
        return subprocess.check_output(["bash", "-c", command], cwd=folder, env=env, text=True)

    said = run("./run.sh --help")
    assert "Stages: 0" in said and "--stop-stage 9" in said and "shellcheck" not in said
    assert run(". ./cmd.sh; echo $train_cmd $decode_cmd") == "run.pl run.pl\n"


def test_kaldi_root_needs_only_the_scripts_and_a_stage_names_its_input(egs, kaldi, kaldi_root):
    Path("scripts").mkdir()
    done = kaldi("KALDI_ROOT=$PWD/scripts an4/run.sh", check=False)
    assert done.returncode and "steps/ is not in" in done.stderr
    for name in ("steps", "utils"):
        Path("scripts", name).symlink_to(kaldi_root / "egs/wsj/s5" / name)
    for recipe, stage, earlier in [("an4", 1, 0), ("an4", 7, 3), ("papers", 5, 1)]:
        done = kaldi(f"KALDI_ROOT=$PWD/scripts {recipe}/run.sh --stage {stage}", check=False)
        assert done.returncode and f"is missing. Stage {earlier} makes it" in done.stderr


@pytest.mark.parametrize(
    "title, folders, is_replaced", [("# A", "xyz", True), ("# A", "x", False), ("# B", "xy", False)]
)
def test_only_a_whole_run_replaces_results(title, folders, is_replaced, egs):
    def results(title, folders, rate):
        lines = (f"%WER {rate} [ 1 / 9 ] exp/{name}/wer_{rate}_0.0" for name in folders)
        return "\n".join([title, *lines, ""])

    Path("exp").mkdir()
    Path("RESULTS").write_text(old := results("# A", "xy", 11))
    Path("exp/RESULTS").write_text(new := results(title, folders, 12))
    given = "stage=0 stop_stage=9 nj=1 train_cmd=x decode_cmd=x python=x"
    subprocess.run(["bash", "-ec", f"{given}; . common/stages.sh; publish_results"], check=True)
    assert Path("RESULTS").read_text() == (new if is_replaced else old)
