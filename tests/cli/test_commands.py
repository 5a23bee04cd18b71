"""The commands on the sample: what they write, and what they say to bad input."""

import json
import os
import re
import struct
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import ENROL, ROOT, TRI1, largest_shift, save, table, toy_model

import kaldi_mllr as km
from kaldi_mllr.base.affine import compose
from kaldi_mllr.cli.main import NAMES
from kaldi_mllr.gmm.features import transform
from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.model import GMMS
from kaldi_mllr.kaldi.posteriors import POSTERIORS, write_post


@pytest.mark.parametrize("name", [*NAMES, "job", "wav"])
def test_help_and_wrong_arguments(name, cli):
    assert f"Usage: kaldi-mllr {name}" in cli(name, "--help").out
    cli(name, "--no-such-thing=1", fails='unknown option "no-such-thing"')


def test_help_leads_with_what_users_need(cli):
    assert not {"job", "wav"} & {line.split()[0] for line in cli("-h").out.splitlines() if line}
    align, est = (
        re.findall(r"(?m)^  --([a-z-]+)", cli(name, "-h").out) for name in ("align", "est")
    )
    assert (
        align[0] == "enrolled" and {"method", "prior"} < {*align} and "wpc-k" in {*est} - {*align}
    )


@pytest.mark.parametrize("words", ["--help", "est --help", f"info {TRI1}/final.mdl"])
def test_a_listing_may_be_piped_into_head(words):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "kaldi_mllr", *words.split()]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("preset", sorted(ROOT.glob("conf/*.yaml")), ids=lambda path: path.stem)
def test_every_preset_runs(preset, est):
    lines = est(f"--config={preset}", "--write-details=-").out.splitlines()
    records = [json.loads(line) for line in lines]
    assert len(records) == 4 and all(record["utterances"] >= 5 for record in records)
    assert any(record["adapted"] for record in records)


def test_configs_in_both_styles_and_flags_win(est):
    Path("a.yaml").write_text("method: structured\nstructure: bias\nsilence_phones: 1:2\n")
    Path("b.conf").write_text(
        "# Kaldi's style\n--method=structured\n--structure=diagonal\n--silence-phones=1:2\n"
    )
    est("--config=a.yaml", out="ark:a")
    est("--structure=bias", "--config=b.conf", out="ark:b")
    assert Path("a").read_bytes() == Path("b").read_bytes()


def test_est_adapt_apply_and_the_api_agree(est, cli, model, tree):
    est("--method=mdl-average", "--write-gmms=ark:gmms")
    cli("adapt", "--method=mdl-average", *ENROL, "my adapted folder")
    assert largest_shift("out.ark", "my adapted folder/xforms.ark", model, tree) < 1e-4
    adapter = km.Adapter.from_directory("exp/tri1", method="mdl-average")
    km.write_transforms("ark,t:api", adapter.adapt_directory("data/test", "exp/tri1_ali_test"))
    assert largest_shift("out.ark", "api", model, tree) < 1e-4
    cli("apply", "final.mdl", "regtree", "ark:out.ark", "ark:applied")
    cli("apply", "--speaker=f3", "final.mdl", "regtree", "ark:out.ark", "f3.mdl")
    for gmms in (table("applied", GMMS)["f3"], km.read_model("f3.mdl").gmms):
        np.testing.assert_allclose(gmms.means, table("gmms", GMMS)["f3"].means, atol=1e-3)
    assert "f3 transforms=" in cli("info", "ark:api").out
    assert "dimension 39" in cli("info", "f3.mdl").out


def test_without_spk2utt_each_utterance_is_a_speaker(est):
    est("--spk2utt=", "--method=structured", "--structure=bias")
    assert list(table("out.ark")) == list(table("test.ark", MATRICES))


@pytest.mark.parametrize(
    "options", [["--method=auto"], ["--space=feature"], ["--method=mdl-average", "--tying=cv"]]
)
def test_a_speaker_does_not_depend_on_the_others_or_on_threads(options, est):
    form = {"form": MATRICES} if "--space=feature" in options else {}
    est(*options)
    est(*options, "--num-threads=2", out="ark:threads")
    assert Path("out.ark").read_bytes() == Path("threads").read_bytes()
    lines = [line.split() for line in Path("test.spk2utt").read_text().splitlines()]
    Path("some").write_text("".join(" ".join([s, *keys[::-1]]) + "\n" for s, *keys in lines[:0:-2]))
    est(*options, "--spk2utt=ark:some", out="ark:some.ark")
    whole, some = table("out.ark", **form), table("some.ark", **form)
    assert len(some) == 2
    for key, value in some.items():
        np.testing.assert_array_equal(*(getattr(v, "matrices", v) for v in (value, whole[key])))


def test_feature_transforms_compose(est):
    est("--space=feature", "--method=structured", out="ark:first")
    first = table("first", MATRICES)
    save("moved", {k: transform(x, first[k[:2]]) for k, x in table("test.ark", MATRICES).items()})
    est("--space=feature", feats="ark:moved", out="ark:second")
    est("--space=feature", "--compose=ark:first", feats="ark:moved")
    for key, matrix in table("second", MATRICES).items():
        np.testing.assert_allclose(
            table("out.ark", MATRICES)[key], compose(matrix, first[key]), atol=1e-4
        )


BAD = [
    ({"model": "nowhere"}, [], "cannot open nowhere"),
    ({"model": "exp"}, [], "cannot open exp"),
    ({"model": "empty"}, [], "empty: it is empty"),
    ({"model": "regtree"}, [], "expected <TransitionModel>"),
    ({"model": "cut.mdl"}, [], "cut.mdl: the data ends too early"),
    ({"model": "toy.mdl"}, [], "regtree does not fit the model"),
    ({"tree": "exp/tri1/tree"}, [], "not the phonetic decision tree"),
    ({"feats": "test.ark"}, [], 'as in "ark:test.ark"'),
    ({"feats": "ark:cut.ark"}, [], 'cut.ark, key "f'),
    ({"feats": "ark:test.post"}, [], "expected a matrix"),
    ({"feats": "scp:data/test/feats.scp"}, [], "pipe them through add-deltas"),
    ({"feats": "ark:cat test.ark; false |"}, [], "failed with status 1"),
    ({"feats": "ark:no-such-program |"}, [], "failed with status 127"),
    ({"feats": "ark:empty"}, [], "no utterance could be used"),
    ({"post": "ark:test.ark"}, [], "--post-type"),
    ({"post": "ark:exp/tri1_ali_test/ali.1.gz"}, [], "--post-type"),
    ({"post": "ark:foreign.post"}, [], "hold transition-id"),
    ({}, ["--post-type=ali"], "test.post"),
    ({}, ["--post-type=gpost"], "test.post"),
    ({}, ["--post-type=pdf-post"], "hold pdf"),
    ({}, ["--spk2utt=ark:data/test/utt2spk"], "give spk2utt"),
    ({}, ["--metod=full"], "Did you mean --method?"),
    ({}, ["--method=best"], "one of auto, full"),
    ({}, ["--method", "full"], "Write --method=VALUE"),
    ({}, ["--eta=nan"], "--eta=nan is not valid"),
    ({}, ["--iterations=many"], "Give auto, or"),
    ({}, ["--silence-phones=99"], "no phone 99"),
    ({}, ["--silence-phones=SIL"], "whole numbers"),
    ({}, ["--structure=bias"], "no meaning for --method=auto"),
    ({}, ["--method=structured", "--structure=band-4"], "N odd"),
    ({}, ["--method=structured", "--structure=mask:test.spk2utt"], "only 0 and 1"),
    ({}, ["--method=mdl", "--min-counts=1,2"], "2 numbers for 4"),
    ({}, ["--method=pc", "--structure=bias"], "a free matrix"),
    ({}, ["--space=feature", "--write-gmms=ark:x"], "no GMMs to write"),
    ({}, ["--space=feature", "--compose=ark:empty"], "no invertible"),
    ({}, ["--config=typo.yaml"], 'typo.yaml: unknown option "metod"'),
    ({}, ["--config=test.spk2utt"], "does not map names"),
    ({}, ["--write-gmms=ark:./out.ark"], "two outputs go to one place"),
    ({}, ["--write-gmms=ark:no/folder"], "cannot write no/folder"),
    ({}, ["--write-gmms=ark:/dev/full"], "No space left"),
    ({}, ["--write-gmms=ark:| true"], "stopped early"),
    ({}, ["--write-gmms=ark:| cat >/dev/null; exit 2"], "status 2"),
    ({}, ["--num-threads=2", "--write-details=/dev/full"], "No space left"),
]


@pytest.mark.parametrize("replaced, options, message", BAD, ids=[case[2] for case in BAD])
def test_bad_input_is_one_error_and_loses_nothing(replaced, options, message, est):
    Path("empty").touch()
    Path("typo.yaml").write_text("metod: full\n")
    Path("cut.mdl").write_bytes(Path("final.mdl").read_bytes()[:20000])
    Path("cut.ark").write_bytes(Path("test.ark").read_bytes()[:-100])
    km.write_model("toy.mdl", toy_model())
    posts = table("test.post", POSTERIORS["post"])
    save("foreign.post", {k: replace(p, ids=p.ids + 1000) for k, p in posts.items()}, write_post)
    Path("out.ark").write_text("earlier")
    before = set(Path().iterdir())
    est(*options, fails=message, **replaced)
    assert Path("out.ark").read_text() == "earlier" and set(Path().iterdir()) == before


def test_install_keeps_what_the_user_changed(cli, tmp_path):
    assert "local/decode_mllr.sh" in cli("install", tmp_path).out
    script, preset = tmp_path / "local/decode_mllr.sh", tmp_path / "conf/mllr/auto.yaml"
    assert script.stat().st_mode & 0o100 and preset.exists()
    assert "WARNING" not in cli("install", tmp_path).err
    preset.write_text("my preset")
    for text in ("mine", "mine again"):
        script.write_text(text)
        said = cli("install", tmp_path).err
        assert f"kept as {script}.old" in said and f"keeping your {preset}" in said
    assert [p.read_text() for p in sorted(tmp_path.glob("local/*.old*"))] == ["mine", "mine again"]
    assert script.read_bytes() == (ROOT / "local/decode_mllr.sh").read_bytes()
    assert preset.read_text() == "my preset"


def test_silence_weights_survive_realignment_and_do_not_stop_iteration(est, model):
    posts = table("test.post", POSTERIORS["post"])
    weight = np.where(model.transitions.phone_of == 1, 0.01, 1).astype("f4")
    save("weighted", {k: replace(p, weights=weight[p.ids]) for k, p in posts.items()}, write_post)
    est("--method=structured", "--iterations=3", "--silence-weight=0.01")
    est("--method=structured", "--iterations=3", post="ark:weighted", out="ark:given")
    assert largest_shift("out.ark", "given", model, km.read_tree("regtree")) < 1e-4
    said = est("--method=structured", "--space=feature", "--iterations=auto", "--max-iterations=1")
    assert "Adapted 4 of 4" in said.err


def test_silence_alone_does_not_move_speech(model, tree):
    silence = np.flatnonzero(model.transitions.phone_of == 1)
    features = np.random.default_rng(0).normal(size=(2000, 39)) * np.sqrt(model.gmms.variances[0])
    adapter = km.Adapter(model, tree, method="mdl-average")
    found = adapter.adapt([(features + model.gmms.means[0], np.resize(silence, 2000))])
    assert (found.transforms.per_class()[1:] == np.eye(39, 40)).all()


def test_apply_takes_the_table_of_gmms(est, cli):
    est("--write-gmms=ark:gmms")
    cli("apply", "--speaker=f3", "final.mdl", "regtree", "ark:gmms", "f3.mdl")
    expected = table("gmms", GMMS)["f3"].variances
    np.testing.assert_allclose(km.read_model("f3.mdl").gmms.variances, expected, rtol=1e-5)


def test_what_kaldi_reads_we_read(est):
    posts = table("test.post", POSTERIORS["post"])
    lines = (" ".join(map(str, [key, *post.ids])) for key, post in posts.items())
    Path("no newline").write_text("\n".join(lines))
    with open("double", "wb") as file:
        for key, post in posts.items():
            file.write(key.encode() + b" \0B" + struct.pack("<Bi", 4, post.num_frames))
            file.writelines(struct.pack("<BiBiBd", 4, 1, 4, tid, 8, 1) for tid in post.ids)
    est()
    est("--post-type=ali", post="ark:no newline", out="ark: | cat >a")
    est(post="ark:double", out="ark:b")
    assert Path("out.ark").read_bytes() == Path("a").read_bytes() == Path("b").read_bytes()
    est(out="ark:gzip -c | cat >c", fails="An output pipe is")
