"""The docs say what the code does, and a built wheel is whole."""

import dataclasses
import doctest
import inspect
import os
import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, thin

import kaldi_mllr

PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
]


def test_the_command_reference_is_current():
    made = subprocess.run(
        [sys.executable, ROOT / "docs/make_commands.py"], capture_output=True, check=True
    )
    assert made.stdout == (ROOT / "docs/commands.md").read_bytes(), "run make docs"


def test_the_tables_are_those_of_the_results_files():
    filled = runpy.run_path(ROOT / "docs/make_results.py")["filled"]
    assert [page.name for page in PAGES if filled(page) != page.read_text("utf-8")] == []


def test_every_public_name_is_documented():
    text = (ROOT / "docs/python.md").read_text("utf-8")
    assert all(f"`{name}" in text and getattr(kaldi_mllr, name) for name in kaldi_mllr.__all__)


@pytest.mark.parametrize("name", kaldi_mllr.__all__)
def test_every_public_name_has_its_parameters_its_result_and_an_example(name):
    public = getattr(kaldi_mllr, name)
    assert ">>> " in public.__doc__
    if name not in ("KaldiMllrError", "Refusal"):
        assert re.search(r"(Parameters|Attributes)\n *---", public.__doc__)
    if inspect.isfunction(public) and not name.startswith("write_"):
        assert "Returns" in public.__doc__


@pytest.fixture
def demo(wheel, tmp_path):
    shutil.copytree(wheel.demo, tmp_path, dirs_exist_ok=True)
    return tmp_path


def test_the_examples_in_the_docstrings_run_as_printed(demo, monkeypatch):
    monkeypatch.chdir(demo)
    thin("f2", 12)
    runner, audio = doctest.DocTestRunner(), "recordings/f2/f2-10.flac"
    names = {"km": kaldi_mllr, "np": np, "dataclasses": dataclasses, "audio": audio}
    for name in kaldi_mllr.__all__:
        text = getattr(kaldi_mllr, name).__doc__.partition("Other Parameters")[0]
        runner.run(doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0))
    assert not runner.failures and runner.tries > 20


def examples(page, language):
    return re.findall(f"```{language}\\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def test_the_examples_of_the_python_page_are_strictly_typed(tmp_path):
    (program := tmp_path / "page.py").write_text(
        "\n".join(examples(ROOT / "docs/python.md", "python"))
    )
    command = [sys.executable, "-m", "mypy", "--config-file=", "--strict", program]
    # As for an installed package, whose own lines are not checked.
    command += ["--follow-imports=silent"]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert checked.stdout.startswith("Success"), checked.stdout + checked.stderr


def needs_kaldi(example):
    return bool(re.search(r"local/|KALDI_ROOT|decode_mllr|steps/|^gmm-|tri1_model", example))


def pages_with(wanted):
    chosen = [page for page in PAGES if any(map(wanted, examples(page, "(?:sh|python)")))]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with(lambda example: not needs_kaldi(example))
def test_the_examples_run_as_printed(page, demo, tmp_path, warm_env):
    thin("f2", folder=demo / "data/test")
    shell = [example for example in examples(page, "sh") if not needs_kaldi(example)]
    # This folder is what that command made.
    shell = [re.sub("(?m)^kaldi-mllr demo$", "", example) for example in shell]
    for program, parts in (("bash -e", shell), ("python", examples(page, "python"))):
        command = [*program.split(), "-c", "\n".join(parts)]
        printed = subprocess.check_output(command, cwd=tmp_path, env=warm_env, text=True)
    claims = re.findall(r"(?m)^.*(?:That|this) prints.*", page.read_text("utf-8"))
    for claim in claims if examples(page, "python") else ():
        assert {*re.findall("`(.*?)`", claim)} <= {*printed.splitlines()}


@pages_with(needs_kaldi)
def test_the_examples_with_kaldi_run_as_printed(page, demo, tmp_path, kaldi, kaldi_root):
    for name in ("test", "train"):
        thin(count=3, folder=demo / "data" / name)
    own = [example for example in examples(page, "sh") if needs_kaldi(example)]
    start = (
        f"set -e; export KALDI_ROOT={kaldi_root}; ln -s $KALDI_ROOT/egs/wsj/s5/{{steps,utils}} ."
    )
    done = kaldi("\n".join([start, *own]), cwd=tmp_path)
    assert "ERROR" not in done.stderr
    assert any(path.stat().st_size > 100 for path in tmp_path.glob("exp/tri1/*/lat.2.gz"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
    for target, anchor in re.findall(r"\]\(([\w./]*)#([^)]+)\)", page.read_text("utf-8")):
        headings = re.findall(
            "(?m)^#+ (.*)", (page.parent / target if target else page).read_text("utf-8")
        )
        assert anchor in [re.sub("[^a-z0-9-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_demo_does_not_enrol_on_the_recordings_that_it_decodes(wheel):
    enrolled = {
        line.split()[0] for line in (wheel.demo / "enrolment/text").read_text().splitlines()
    }
    decoded = {path.stem for path in wheel.demo.glob("recordings/*/*.flac")}
    assert len(enrolled) == 40 and len(decoded) == 8 and not enrolled & decoded


def test_a_missing_model_is_named_as_it_was_given(tmp_path):
    with pytest.raises(kaldi_mllr.KaldiMllrError, match=r"english\.zip does not exist"):
        kaldi_mllr.FeaturePipeline(tmp_path / "english.zip")


def test_demo_and_install_work_from_a_wheel(wheel, tmp_path):
    site, demo = wheel.site, wheel.demo
    shipped = {
        p.relative_to(ROOT)
        for p in ROOT.glob("kaldi_mllr/**/*")
        if p.is_file() and p.suffix != ".pyc"
    }
    assert [path for path in shipped if not (site / path).exists()] == []
    assert sum(path.stat().st_size for path in site.glob("kaldi_mllr/sample/**/*")) < 3e6
    wheel.run(tmp_path, "install", ".")
    assert os.access(tmp_path / "local/decode_mllr.sh", os.X_OK)
    assert (tmp_path / "conf/mllr/mdl.yaml").exists() and (demo / "report.html").exists()
