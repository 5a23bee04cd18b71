"""Fixtures. Tests that need Kaldi or the shared material skip, and say why."""

import os

# Before numpy loads: the command line uses one thread, and results are compared bit for bit.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import fcntl
import importlib
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import pytest
from support import ROOT, SAMPLE, TRI1

import kaldi_mllr
from kaldi_mllr.adapt import runner
from kaldi_mllr.cli.main import main, tune_memory
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.folders.reader import FolderReader
from kaldi_mllr.kaldi.matrix import write_array
from kaldi_mllr.kaldi.posteriors import write_post
from kaldi_mllr.kaldi.tables import table_writer

KALDI = Path(os.environ.get("KALDI_ROOT") or Path.home() / "kaldi")
# The package imports these late, so each of its forked workers would load them anew.
for late in ("av", "kaldi_native_fbank"):
    importlib.import_module(late)
tune_memory()
# The tests fill the cores already. Those that are about workers give --num-threads.
runner.all_cores = lambda: 1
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
    if not (KALDI / "src/gmmbin/gmm-latgen-map").exists():
        pytest.skip("needs Kaldi's GMM tools, built in KALDI_ROOT or ~/kaldi")
    return KALDI


@pytest.fixture(scope="session")
def env():
    """With our command on the path, and Kaldi's programs if they are there."""
    folders = [Path(sys.executable).parent, *KALDI.glob("src/*bin"), KALDI / "tools/openfst/bin"]
    path = os.pathsep.join([*map(str, folders), os.environ["PATH"]])
    return os.environ | {"PATH": path, "LC_ALL": "C"}


@pytest.fixture(scope="session")
def warm_env(env, tmp_path_factory):
    """The same, with a command that starts at once."""
    folder = tmp_path_factory.mktemp("bin")
    command = [sys.executable, ROOT / "tests/warm_start.py", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=folder, env=env) as server:
        server.stdout.readline()
        yield env | {"PATH": f"{folder}{os.pathsep}{env['PATH']}"}
        server.kill()


@pytest.fixture(scope="session")
def kaldi(kaldi_root, warm_env):
    """Runs a shell command with Kaldi's programs and ours on the path."""

    def run(command, cwd=None, check=True):
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            cwd=cwd,
            env=warm_env,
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
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    for path in [*tables.iterdir(), TRI1 / "final.mdl", TRI1 / "regtree"]:
        shutil.copyfile(path, tmp_path / path.name)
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


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    """A fresh wheel, unpacked as ``site``, and the ``demo`` that it makes. The workers share it."""
    top = tmp_path_factory.getbasetemp()
    top = (top.parent if "PYTEST_XDIST_WORKER" in os.environ else top) / "wheel"
    source, site, said = top / "source", top / "site", top / "said"

    def run(folder, *words):
        env, command = os.environ | {"PYTHONPATH": str(site)}, [sys.executable, "-m", "kaldi_mllr"]
        return subprocess.check_output([*command, *words], cwd=folder, env=env, text=True)

    with open(f"{top}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not said.exists():
            for folder in ("kaldi_mllr", "local", "conf"):
                shutil.copytree(ROOT / folder, source / folder)
            for name in ("setup.cfg", "pyproject.toml", "README.md"):
                shutil.copy(ROOT / name, source)
            build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
            subprocess.run(build, check=True, capture_output=True)
            with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as built:
                built.extractall(site)
            shutil.rmtree(source)
            said.write_text(run(top, "demo", "a demo"))
    return SimpleNamespace(site=site, demo=top / "a demo", said=said.read_text(), run=run)
