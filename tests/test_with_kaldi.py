"""Unmodified Kaldi reads what we write, and the recipe scripts run end to end on the sample."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import largest_shift, table, toy_model

import kaldi_mllr as km
from kaldi_mllr.align import Aligner
from kaldi_mllr.io.graphs import GRAPHS
from kaldi_mllr.io.matrix import MATRICES
from kaldi_mllr.io.posteriors import POSTERIORS

DECODE = "local/decode_mllr.sh --nj 2 {} exp/tri1/graph data/test exp/tri1/{}"
WORDS = "exp/tri1/graph/words.txt"


@pytest.fixture
def recipe(work, kaldi, kaldi_root, cli):
    for name in ("steps", "utils"):
        Path(name).symlink_to(kaldi_root / "egs/wsj/s5" / name)
    Path("path.sh").write_text("export PATH=$PWD/utils:$PATH\n")
    cli("install", ".")
    return kaldi


def best_path(kaldi, folder):
    lattices = (
        f"gunzip -c {folder}/lat.*.gz | lattice-best-path --acoustic-scale=0.083333 ark:- ark,t:-"
    )
    words = (
        f"utils/int2sym.pl -f 2- {WORDS} | compute-wer --text --mode=all ark:data/test/text ark:-"
    )
    return float(kaldi(f"{lattices} | {words}").stdout.split()[1])


@pytest.mark.parametrize("options", ["", "--mllr-use-regtree=false"])
def test_full_mllr_matches_kaldi_on_our_tree(options, kaldi, est, cli, model):
    cli("make-regtree", "--max-leaves=3", "--silence-branch=false", "final.mdl", "regtree")
    options = f"--mllr-min-count=700 {options} --spk2utt=ark:train.spk2utt"
    kaldi(
        f"gmm-est-regtree-mllr {options} final.mdl ark:train.ark ark:train.post regtree "
        f"ark:kaldi.ark"
    )
    est("--method=full", *options.split(), name="train")
    assert sum(len(transforms.matrices) for transforms in table("out.ark").values()) > 6
    assert largest_shift("out.ark", "kaldi.ark", model, km.read_tree("regtree")) < 1e-3


@pytest.mark.parametrize("two_classes", [False, True])
@pytest.mark.parametrize("binary", [False, True])
def test_kaldi_copies_our_models(two_classes, binary, kaldi, work):
    model = toy_model(two_classes=two_classes)
    km.write_model("ours", model, binary)
    Path("ali").write_text("u 1 2 3 4\n")
    pdfs = kaldi("ali-to-pdf ours ark:ali ark,t:-").stdout.split()[1:]
    assert list(map(int, pdfs)) == model.transitions.pdf_of[1:5].tolist()
    kaldi(f"gmm-copy --binary={str(not binary).lower()} ours theirs")
    np.testing.assert_allclose(km.read_model("theirs").gmms.means, model.gmms.means, rtol=1e-5)


@pytest.mark.parametrize("binary", ["true", "false"])
def test_kaldis_decoders_agree_with_evaluate(binary, recipe, cli):
    Path("data/test/test_utts").unlink()
    cli("make-regtree", f"--binary={binary}", "final.mdl", "regtree")
    folders = ("exp/tri1", "data/test")
    cli("adapt", f"--binary={binary}", "--regtree=regtree", *folders, "exp/tri1_ali_test", "out")
    done = cli(
        "evaluate",
        "--write-result=-",
        "--beam=40",
        "--regtree=regtree",
        *folders,
        "ark:out/xforms.ark",
        "ark:out/gmms.ark",
    )
    feats = (
        "'ark:apply-cmvn --utt2spk=ark:data/test/utt2spk scp:data/test/cmvn.scp "
        "scp:data/test/feats.scp ark:- | add-deltas ark:- ark:- |'"
    )
    options = "--beam=40 --max-active=2000 --acoustic-scale=0.083333"
    options += " --utt2spk=ark:data/test/utt2spk final.mdl"
    graph = "exp/tri1/graph/HCLG.fst"
    commands = [
        f"gmm-decode-faster-regtree-mllr {options} 'fstconvert --fst_type=vector {graph} |' "
        f"regtree {feats} ark:out/xforms.ark ark,t:-",
        f"gmm-latgen-map {options} ark,s,cs:out/gmms.ark {graph} {feats} ark:/dev/null ark,t:-",
    ]
    for command, row in zip(commands, json.loads(done.out)["rows"][1:], strict=True):
        scored = recipe(
            f"{command} | utils/int2sym.pl -f 2- {WORDS} | compute-wer --text --mode=all "
            f"ark:data/test/text ark:-"
        )
        assert float(scored.stdout.split()[1]) == pytest.approx(row["wer"], abs=0.3)


def test_our_aligner_finds_kaldis_alignment(recipe, model):
    recipe(
        "utils/sym2int.pl -f 2- data/lang/words.txt data/train/text | sed -n 1,12p | "
        "compile-train-graphs exp/tri1/tree final.mdl data/lang/L.fst ark:- ark:fsts && "
        "gmm-align-compiled --beam=1000 --transition-scale=1 --acoustic-scale=0.1 "
        "--self-loop-scale=0.1 "
        "final.mdl ark:fsts ark:train.ark ark:ali"
    )
    feats, expected = table("train.ark", MATRICES), table("ali", POSTERIORS["ali"])
    aligner = Aligner(model.transitions)
    for key, graph in table("fsts", GRAPHS).items():
        for each in (graph, aligner.phone_graph(expected[key].ids)):
            assert (aligner.align(each, model.gmms, feats[key]) == expected[key].ids).mean() > 0.97


def test_decoding_with_any_number_of_jobs_and_resuming(recipe, cli):
    Path("exp/tri1/regtree").unlink()
    Path("local/score.sh").write_text('#!/bin/sh\necho "$@" > scored\n')
    Path("local/score.sh").chmod(0o755)
    recipe(DECODE.format("--nj 1 --scoring-opts '--min-lmwt 9'", "one"))
    assert (
        Path("scored").read_text()
        == "--min-lmwt 9 --cmd run.pl data/test exp/tri1/graph exp/tri1/one\n"
    )
    recipe(DECODE.format("--nj 4", "four"))
    recipe("cat exp/tri1/four/xforms.[1-4] | cmp - exp/tri1/one/xforms.1")
    assert best_path(recipe, "exp/tri1/four") < best_path(recipe, "exp/tri1/four.si") / 2
    first_pass = Path("exp/tri1/one/pass1/gmms.1").stat().st_mtime_ns
    shutil.rmtree("exp/tri1/one/pass2")
    recipe(DECODE.format("--nj 1 --stage 3", "one"))
    recipe("cat exp/tri1/four/xforms.[1-4] | cmp - exp/tri1/one/xforms.1")
    assert Path("exp/tri1/one/pass1/gmms.1").stat().st_mtime_ns == first_pass
    assert "same --nj" in recipe(DECODE.format("--nj 2 --stage 4", "one"), check=False).stderr
    cli("report", "exp/tri1/four", "page")
    assert '"method": "unadapted"' in Path("page").read_text()


def test_feature_transforms_feed_stock_scripts_and_model_adaptation(recipe):
    recipe(DECODE.format("--space feature", "feature"))
    recipe(
        "steps/decode.sh --nj 3 --skip-scoring true --transform-dir exp/tri1/feature "
        "exp/tri1/graph data/test exp/tri1/stock"
    )
    recipe(DECODE.format("--nj 3 --passes 1 --transform-dir exp/tri1/feature", "top"))
    unadapted, ours, stock, top = (
        best_path(recipe, f"exp/tri1/{d}") for d in ("feature.si", "feature", "stock", "top")
    )
    assert stock == pytest.approx(ours, abs=0.3) and top <= ours < unadapted


def test_sat_models_get_feature_transforms_first(recipe):
    shutil.copy("final.mdl", "exp/tri1/final.alimdl")
    shutil.copy("final.mdl", "exp/tri1/5.mdl")
    as_in_rm = "--alignment-model exp/tri1/final.alimdl --adapt-model exp/tri1/5.mdl"
    recipe(DECODE.format(f"{as_in_rm} --final-model exp/tri1/5.mdl --parallel-opts x", "sat"))
    assert "gmm-post-to-gpost" in Path("exp/tri1/sat/pass1/log/adapt_feature.1.log").read_text()
    recipe("local/enrol_mllr.sh --nj 3 data/test data/lang exp/tri1 exp/enrolled")
    recipe(DECODE.format("--enrolled exp/enrolled", "known"))
    assert (
        best_path(recipe, "exp/tri1/known")
        <= best_path(recipe, "exp/tri1/sat")
        < best_path(recipe, "exp/tri1/sat.si")
    )


def test_enrolment_the_regtree_decoder_and_descending(recipe):
    recipe("local/make_mllr_regtree.sh --phonetic true --max-leaves 24 data/lang exp/tri1")
    recipe(
        "local/enrol_mllr.sh --nj 1 --iterations 2 --mllr-config conf/mllr/mdl-average.yaml "
        "data/test data/lang exp/tri1 exp/enrolled"
    )
    recipe(DECODE.format("--enrolled exp/enrolled --beam 40", "lattices"))
    recipe(DECODE.format("--enrolled exp/enrolled --beam 40 --decoder regtree", "paths"))
    assert best_path(recipe, "exp/tri1/paths") == pytest.approx(
        best_path(recipe, "exp/tri1/lattices"), abs=1
    )
    recipe(DECODE.format("--descend true --passes 3 --mllr-opts --method=structured", "down"))
    assert "--level=2" in Path("exp/tri1/down/pass2/log/adapt_model.1.log").read_text()
    assert best_path(recipe, "exp/tri1/down") < best_path(recipe, "exp/tri1/down.si")


def test_training_scripts(recipe):
    recipe("local/train_mllr_prior.sh --nj 3 data/train data/lang exp/tri1")
    for options in ("", "--fuzzy true"):
        said = recipe(
            f"local/train_mllr_regtree.sh --nj 2 --num-iters 2 {options} data/train data/lang "
            f"exp/tri1 exp/trained"
        ).stdout
        values = list(map(float, re.findall(r"Auxiliary function (\S+)", said)))
        assert values == sorted(values) and len(values) > bool(options)
    recipe(DECODE.format("--passes 1", "prior"))
    assert (
        "--prior=exp/tri1/mllr.prior"
        in Path("exp/tri1/prior/pass1/log/adapt_model.1.log").read_text()
    )
    recipe(
        DECODE.format(
            "--passes 1 --decoder regtree --si-dir exp/tri1/prior.si --mllr-opts "
            "'--method=fuzzy --fuzzy-weights=exp/trained/fuzzy.weights'",
            "fuzzy",
        )
    )
    assert best_path(recipe, "exp/tri1/fuzzy") < best_path(recipe, "exp/tri1/prior.si")


@pytest.mark.parametrize(
    "damage, options, message",
    [
        (
            "echo 'PATH=$(echo $PATH | tr : \"\\n\" | grep -v /src/ | paste -sd:)' >>path.sh",
            "",
            "is not on the PATH",
        ),
        (
            "(copy-transition-model final.mdl - 2>/dev/null; echo '<Nnet3> ') >exp/tri1/final.mdl",
            "",
            "neural network",
        ),
        ("echo 7 >exp/tri1/graph/num_pdfs", "", "made for another model"),
        ("true", "--nj 5", "more than the 4 speakers"),
        ("true", "--mllr-opts --metod=x", "Did you mean --method?"),
        ("true", "--transform-dir exp", "trans.1 does not exist"),
        ("mkdir exp/tri1/decode", "--si-dir exp/tri1/decode", "one of the inputs"),
        ("true", "--enrolled exp", "not a finished enrolment"),
        ("echo 1 >exp/num_jobs; touch exp/trans.1", "--transform-dir exp", "is empty"),
        ("true", "--si-dir 'a b'", "cannot take the path"),
    ],
)
def test_mistakes_are_one_line_before_any_job(damage, options, message, recipe):
    recipe(damage)
    done = recipe(DECODE.format(options, "decode"), check=False)
    assert done.returncode == 1 and message in done.stderr and done.stderr.count("\n") == 1
    assert not list(Path("exp").rglob("*.log"))


def test_a_failure_inside_a_pipe_stops_the_script(recipe):
    feats = Path("data/test/feats.ark")
    feats.write_bytes(feats.read_bytes()[:-3000])
    done = recipe(DECODE.format("", "decode"), check=False)
    assert done.returncode == 1 and ".log" in done.stderr
    assert not list(Path("exp/tri1/decode").glob("lat.*"))
