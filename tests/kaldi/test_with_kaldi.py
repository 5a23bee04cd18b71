"""Unmodified Kaldi reads what we write, and computes what we compute."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import WORDS, largest_shift, table, thin, toy_model

import kaldi_mllr as km
from kaldi_mllr.gmm.hmm import ViterbiAligner
from kaldi_mllr.kaldi.fst import GRAPHS
from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.posteriors import POSTERIORS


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
    thin("f2 f4")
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
    aligner = ViterbiAligner(model.transitions)
    for key, graph in table("fsts", GRAPHS).items():
        for each in (graph, aligner.phone_graph(expected[key].ids)):
            np.testing.assert_array_equal(
                aligner.align(each, model.gmms, feats[key]), expected[key].ids
            )


def test_graphs_that_hold_transition_probabilities_do_not_count_them_twice(recipe, est):
    recipe(
        "utils/sym2int.pl -f 2- data/lang/words.txt data/test/text | compile-train-graphs "
        "--transition-scale=1 --self-loop-scale=0.1 exp/tri1/tree final.mdl data/lang/L.fst "
        "ark:- ark:fsts"
    )
    est("--method=structured", "--iterations=3")
    est("--method=structured", "--iterations=3", "--graphs=ark:fsts", out="ark:scaled")
    assert Path("scaled").read_bytes() == Path("out.ark").read_bytes()


@pytest.mark.parametrize("kind", ["diag", "offset", "none"])
def test_the_update_types_are_kaldis(kind, kaldi, est):
    options = f"--fmllr-update-type={kind} --fmllr-min-count=100"
    kaldi(
        f"gmm-est-fmllr {options} --spk2utt=ark:test.spk2utt final.mdl ark:test.ark "
        f"ark:test.post ark:kaldi"
    )
    est("--space=feature", "--silence-weight=1", *options.split())
    for key, matrix in table("kaldi", MATRICES).items():
        np.testing.assert_allclose(table("out.ark", MATRICES)[key], matrix, atol=2e-3)
