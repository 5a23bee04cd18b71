"""Fixtures. Tests that need Kaldi or the shared material skip, and say why."""

import os

# Before numpy loads: the command line uses one thread, and results are compared bit for bit.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import pytest
from support import ROOT, SAMPLE, TRI1

import kaldi_mllr
from kaldi_mllr.cli.main import main
from kaldi_mllr.corpus.folders import FolderReader
from kaldi_mllr.io.exp_dir import ExpDir
from kaldi_mllr.io.kaldi.matrix import write_array
from kaldi_mllr.io.kaldi.posteriors import write_post
from kaldi_mllr.io.kaldi.tables import table_writer

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Logs can hold keys that are not UTF-8, which xdist cannot send between processes."""
    report = yield
    report.sections = [
        (name, text.encode(errors="backslashreplace").decode()) for name, text in report.sections
    ]
    return report


@pytest.fixture(scope="session")
def shared():
    if not (ROOT.parent / "shared/formats").is_dir():
        pytest.skip("needs ../shared, which holds real speech and files that Kaldi wrote")
    return ROOT.parent / "shared"


@pytest.fixture(params=["synthetic", "real"])
def formats(request, monkeypatch):
    """Moves to a folder of files that Kaldi wrote. Gives its two speakers, the longer first."""
    if request.param == "real":
        monkeypatch.chdir(request.getfixturevalue("shared") / "formats")
    else:
        monkeypatch.chdir(ROOT / "tests/data/kaldi")
    return [line.split()[0] for line in Path("spk2utt").read_text().splitlines()]


@pytest.fixture(scope="session")
def kaldi_root():
    root = Path(os.environ.get("KALDI_ROOT") or Path.home() / "kaldi")
    if not (root / "src/gmmbin/gmm-latgen-map").exists():
        pytest.skip("needs Kaldi's GMM tools, built in KALDI_ROOT or ~/kaldi")
    return root


@pytest.fixture(scope="session")
def kaldi(kaldi_root):
    """Runs a shell command with Kaldi's programs and ours on the path."""
    folders = [
        Path(sys.executable).parent,
        *kaldi_root.glob("src/*bin"),
        kaldi_root / "tools/openfst/bin",
    ]
    path = os.pathsep.join([*map(str, folders), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "LC_ALL": "C", "OPENBLAS_NUM_THREADS": "1"}

    def run(command, cwd=None, check=True):
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            cwd=cwd,
            env=env,
            capture_output=True,
            text=True,
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def cli(capfd):
    """Runs our command line in this process, and checks that it succeeds or fails as expected."""

    def run(*words, fails=None):
        capfd.readouterr()
        status = main([str(word) for word in words])
        out, err = capfd.readouterr()
        assert status == (fails is not None), err
        if fails is not None:
            assert fails in err and err.count("ERROR") == 1
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def model():
    return kaldi_mllr.read_model(TRI1 / "final.mdl")


@pytest.fixture(scope="session")
def tree():
    return kaldi_mllr.read_tree(TRI1 / "regtree")


@pytest.fixture(scope="session")
def tables(tmp_path_factory):
    """The sample as the tables that est takes: ``test.*`` has alignments for enrolment only."""
    folder = tmp_path_factory.mktemp("tables")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(SAMPLE)
        for name, ali, listing in [
            ("test", "exp/tri1_ali_test", "adapt_order"),
            ("train", "exp/tri1", "spk2utt"),
        ]:
            where, lines = (f"data/{name}", ali, None, f"data/{name}/{listing}"), []
            with (
                table_writer(
                    f"ark,scp:{folder}/{name}.ark,{folder}/{name}.scp", write_array
                ) as feats,
                table_writer(f"ark:{folder}/{name}.post", write_post) as posts,
                FolderReader(ExpDir("exp/tri1"), *where) as speakers,
            ):
                for speaker in speakers:
                    found = {utterance.key: utterance for utterance in speaker.utterances}
                    lines.append(" ".join([speaker.key, *found]) + "\n")
                    for key, utterance in found.items():
                        feats(key, utterance.features)
                        posts(key, utterance.posteriors)
            (folder / f"{name}.spk2utt").write_text("".join(lines))
    return folder


@pytest.fixture
def work(tables, tmp_path, monkeypatch):
    """A folder to work in, with the sample as a recipe and as tables."""
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    for path in [*tables.iterdir(), TRI1 / "final.mdl", TRI1 / "regtree"]:
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def est(cli, work):
    """``est`` on the sample's enrolment speech; keywords replace its arguments."""

    def run(*options, fails=None, command="est", name="test", **replaced):
        arguments = {
            "model": "final.mdl",
            "feats": f"ark:{name}.ark",
            "post": f"ark:{name}.post",
            "tree": "regtree",
            "out": "ark:out.ark",
        } | replaced
        return cli(
            command, f"--spk2utt=ark:{name}.spk2utt", *options, *arguments.values(), fails=fails
        )

    return run


@pytest.fixture
def recipe(work, kaldi, kaldi_root, cli):
    for name in ("steps", "utils"):
        Path(name).symlink_to(kaldi_root / "egs/wsj/s5" / name)
    Path("path.sh").write_text("export PATH=$PWD/utils:$PATH\n")
    Path("data/lang/phones/optional_silence.csl").write_text("1\n")
    cli("install", ".")
    return kaldi
