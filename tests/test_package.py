"""The docs say what the code does, and a built wheel is whole."""

import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from support import ROOT

import kaldi_mllr

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_command_reference_is_current():
    made = subprocess.run(
        [sys.executable, ROOT / "docs/make_commands.py"], capture_output=True, check=True
    )
    assert made.stdout == (ROOT / "docs/commands.md").read_bytes(), "run make docs"


def test_the_python_examples_run(work):
    text, names = (ROOT / "docs/python.md").read_text("utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, names)
    assert names["adaptation"].details["adapted"] and (work / "xforms.ark").exists()
    assert all(f"`{name}" in text and getattr(kaldi_mllr, name) for name in kaldi_mllr.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_demo_and_install_work_from_a_wheel(tmp_path):
    source, site, recipe = (tmp_path / name for name in ("source", "site", "recipe"))
    for folder in ("kaldi_mllr", "local", "conf"):
        shutil.copytree(ROOT / folder, source / folder)
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    shutil.rmtree(source)
    shipped = {
        p.relative_to(ROOT)
        for p in ROOT.glob("kaldi_mllr/**/*")
        if p.is_file() and p.suffix != ".pyc"
    }
    assert [path for path in shipped if not (site / path).exists()] == []
    assert sum(path.stat().st_size for path in site.glob("kaldi_mllr/sample/**/*")) < 3e6
    recipe.mkdir()
    for words in (["install", "."], ["demo"]):
        env = os.environ | {"PYTHONPATH": str(site)}
        subprocess.run(
            [sys.executable, "-m", "kaldi_mllr", *words], cwd=recipe, env=env, check=True
        )
    assert os.access(recipe / "local/decode_mllr.sh", os.X_OK)
    assert (recipe / "conf/mllr/mdl.yaml").exists() and (recipe / "demo/report.html").exists()
