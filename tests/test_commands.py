"""The commands on the sample: what they write, and what they say to bad input."""

import hashlib
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, largest_shift, table, toy_model

import kaldi_mllr as km
from kaldi_mllr.adaptation import compose
from kaldi_mllr.cli.main import NAMES
from kaldi_mllr.evaluation.significance import bootstrap_interval, matched_pairs
from kaldi_mllr.features import transform
from kaldi_mllr.io.matrix import MATRICES, write_array
from kaldi_mllr.io.model import GMMS
from kaldi_mllr.io.posteriors import POSTERIORS, write_post
from kaldi_mllr.io.tables import table_writer

FOLDERS = ("exp/tri1", "data/test")
ENROL = ("--spk2utt=data/test/adapt_order", *FOLDERS, "exp/tri1_ali_test")


def save(name, entries, write=write_array):
    with table_writer(f"ark:{name}", write) as put:
        for key, value in entries.items():
            put(key, value)


def rates(cli, *words):
    done = cli("evaluate", "--write-result=-", *words)
    return [row["wer"] for row in json.loads(done.out)["rows"]]


@pytest.mark.parametrize("name", NAMES)
def test_help_and_wrong_arguments(name, cli):
    assert f"Usage: kaldi-mllr {name}" in cli(name, "--help").out
    cli(name, "--no-such-thing=1", fails='unknown option "no-such-thing"')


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


def test_bad_utterances_are_skipped_and_counted(est):
    feats, posts = table("test.ark", MATRICES), table("test.post", POSTERIORS["post"])
    keys = list(feats)
    del feats[keys[0]], posts[keys[1]]
    feats[keys[2]], feats[keys[3]] = feats[keys[2]][1:], feats[keys[3]] * np.nan
    posts[keys[4]] = replace(posts[keys[4]], weights=posts[keys[4]].weights * np.nan)
    save("test.ark", feats)
    save("test.post", posts, write_post)
    with open("test.spk2utt", "a") as file:
        file.write("mute\n")
    said = est().err
    for key, why in zip(
        keys,
        ["no features", "no posteriors", "frames of", "features hold NaN", "posteriors hold NaN"],
        strict=False,
    ):
        assert re.search(f'WARNING.*"{key}".*{why}', said)
    assert "(5 skipped)" in said and '"mute" gets the unit transform' in said
    np.testing.assert_array_equal(table("out.ark")["mute"].matrices, [np.eye(39, 40)])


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
    ({}, ["--method=pc", "--space=feature"], "no feature-space form"),
    ({}, ["--method=mdl", "--candidates=wpc", "--space=feature"], "needs model space"),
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


def test_bad_folders_are_named(cli, work):
    cli("adapt", "data", "data/test", "x", "out", fails="final.mdl does not exist")
    cli("adapt", *FOLDERS, "data", "out", fails="neither ali.1.gz nor")
    cli("adapt", *FOLDERS, "exp/tri1", "out", fails="no utterance could be used")
    cli("adapt", *ENROL, "exp/tri1", fails="one of the inputs")
    cli(
        "apply",
        "--speaker=nobody",
        "final.mdl",
        "regtree",
        "ark:/dev/null",
        "x",
        fails="no speaker",
    )
    cli("report", "regtree", "x", fails="binary")
    cli("report", "data", "x", fails="no details.jsonl")
    cli("demo", "data", fails="holds other files")
    cli("install", "nowhere", fails="not a folder")
    Path("data/test/test_utts").write_text(Path("data/test/adapt_order").read_text().split()[1])
    cli("evaluate", "--ali-dir=exp/tri1_ali_test", *FOLDERS, fails="both adapted on and scored")
    graph = Path("exp/tri1/graph/HCLG.fst")
    graph.write_bytes(graph.read_bytes()[:-9])
    cli("evaluate", *FOLDERS, fails="ends too early")
    Path("exp/tri1/final.alimdl").write_bytes(Path("final.mdl").read_bytes())
    cli("adapt", *ENROL, "out", fails="is a SAT model")
    Path("exp/tri1/delta_opts").write_text("--delta-order=1")
    cli("adapt", "--space=feature", *ENROL, "out", fails="does not turn into the model's 39")
    Path("exp/tri1/cmvn_opts").write_text("--reverse=true")
    cli("adapt", *ENROL, "out", fails='cannot apply "--reverse=true"')


def test_evaluate_takes_methods_and_tables(cli, est):
    est("--write-gmms=ark:gmms.10")
    est("--space=feature", out="ark:trans")
    methods = ["auto", "auto transforms-only", str(ROOT / "conf/feature.yaml")]
    tables = ["ours=ark:gmms.{n}", "ark:out.ark", "ark,t:trans"]
    unadapted, *found = rates(
        cli, "--ali-dir=exp/tri1_ali_test", "--amounts=10", *FOLDERS, *methods, *tables
    )
    assert found[:3] == pytest.approx(found[3:], abs=0.6) and found[0] < unadapted / 2


def test_adapting_without_transcripts(cli, work):
    unadapted, *found = rates(cli, *FOLDERS, "auto", "structured descend=true")
    assert max(found) < unadapted
    Path("data/test/text").unlink()
    cli("adapt", "--method=structured", "--descend", *FOLDERS, "exp/tri1/graph", "out")
    passes = [
        json.loads(line)["passes"] for line in Path("out/details.jsonl").read_text().splitlines()
    ]
    assert min(passes) < 8 and max(passes) > 1


def test_demo_and_report(cli, tmp_path):
    said = cli("demo", tmp_path / "a demo").out
    assert "synthetic" in said and "unadapted" in said
    assert len(table(tmp_path / "a demo/exp/tri1_adapted/xforms.ark")) == 4
    text = (tmp_path / "a demo/result.json").read_text().replace('"f2"', '"</script><b>@SCRIPT@"')
    (tmp_path / "hostile.json").write_text(text.replace('"auto"', r'"_$\\x$<i>"'))
    cli("report", f"--write-plot={tmp_path}/plot.png", tmp_path / "hostile.json", tmp_path / "page")
    page = (tmp_path / "page").read_text()
    assert page.count("</script>") == 2 and "<b>" not in page and "<i>" not in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    cli("report", tmp_path / "a demo/exp/tri1_adapted", tmp_path / "page")


def test_significance_against_scipy():
    stats, rng = pytest.importorskip("scipy.stats"), np.random.default_rng(0)
    before, after = rng.poisson(2.0, 2000), rng.poisson(1.93, 2000)
    assert matched_pairs(after, before) == pytest.approx(
        stats.ttest_rel(after, before).pvalue, abs=1e-3
    )
    expected = stats.norm.interval(0.95, 10 * before.mean(), 10 * stats.sem(before))
    assert bootstrap_interval(before, np.full(2000, 10)) == pytest.approx(expected, abs=0.06)


def test_install_keeps_what_the_user_changed(cli, tmp_path):
    assert "local/decode_mllr.sh" in cli("install", tmp_path).out
    script, preset = tmp_path / "local/decode_mllr.sh", tmp_path / "conf/mllr/auto.yaml"
    assert script.stat().st_mode & 0o100 and preset.exists()
    script.write_text("mine")
    # As an earlier release would have left it: different from ours, but as it was recorded.
    preset.write_text("")
    record = json.loads((tmp_path / ".kaldi-mllr-installed").read_text())
    record["files"]["conf/mllr/auto.yaml"] = hashlib.sha256(b"").hexdigest()
    (tmp_path / ".kaldi-mllr-installed").write_text(json.dumps(record))
    for _ in range(2):
        assert "keeping your" in cli("install", tmp_path).err
    assert script.read_text() == "mine" and "method" in preset.read_text()
    assert (
        script.with_suffix(".sh.new").read_bytes() == (ROOT / "local/decode_mllr.sh").read_bytes()
    )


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


def test_regrouped_speakers_keep_their_cepstral_means(cli, work):
    lines = Path("data/test/adapt_order").read_text().splitlines()
    Path("renamed").write_text("".join(f"new-{line}\n" for line in lines))
    cli("adapt", "--method=structured", *ENROL, "a")
    cli("adapt", "--method=structured", *ENROL, "b", "--spk2utt=renamed")
    np.testing.assert_array_equal(
        table("a/xforms.ark")["f2"].matrices, table("b/xforms.ark")["new-f2"].matrices
    )


def test_evaluate_refuses_transforms_that_saw_scored_transcripts(cli, est):
    est("--space=feature", "--method=full", out="ark:exp/tri1_ali_test/trans.1")
    Path("data/test/test_utts").unlink()
    cli("evaluate", "--ali-dir=exp/tri1_ali_test", *FOLDERS, fails="fitted to the transcript")
