"""The recipe scripts run end to end on the sample, with the real Kaldi."""

import re
import shutil
from pathlib import Path

import pytest
from support import WORDS, as_sat_model, thin

from kaldi_mllr.adapt.stored.details import read_details
from kaldi_mllr.evaluate.sources import read_result

# One job is quickest. A test that is about the split gives its own --nj.
DECODE = "local/decode_mllr.sh --nj 1 {} exp/tri1/graph data/test exp/tri1/{}"


def best_path(kaldi, folder):
    lattices = (
        f"gunzip -c {folder}/lat.*.gz | lattice-best-path --acoustic-scale=0.083333 ark:- ark,t:-"
    )
    words = (
        f"utils/int2sym.pl -f 2- {WORDS} | compute-wer --text --mode=all ark:data/test/text ark:-"
    )
    return float(kaldi(f"{lattices} | {words}").stdout.split()[1])


def test_decoding_with_any_number_of_jobs_and_resuming(recipe, cli):
    thin(count=5)
    Path("exp/tri1/regtree").unlink()
    Path("local/score.sh").write_text('#!/bin/sh\necho "$@" >> scored\n')
    Path("local/score.sh").chmod(0o755)
    Path("exp/tri1/one/scoring_kaldi").mkdir(parents=True)
    Path("exp/tri1/one/scoring_kaldi/best_wer").touch()
    recipe(DECODE.format("--passes 2 --keep-gmms true --scoring-opts '--min-lmwt 9'", "one"))
    assert (
        Path("scored").read_text()
        == "--min-lmwt 9 --cmd run.pl data/test exp/tri1/graph exp/tri1/one\n"
    )
    assert not Path("exp/tri1/one/scoring_kaldi").exists()
    recipe(DECODE.format("--passes 2 --keep-gmms true --nj 4", "four"))
    recipe("cat exp/tri1/four/xforms.[1-4] | cmp - exp/tri1/one/xforms.1")
    assert best_path(recipe, "exp/tri1/four") < best_path(recipe, "exp/tri1/four.si") / 2
    recipe("cat exp/tri1/four/gmms.[1-4] | cmp - exp/tri1/one/gmms.1")
    first_pass = Path("exp/tri1/one.si/lat.1.gz").stat().st_mtime_ns
    said = recipe(DECODE.format("--passes 2 --nj 2 --num-threads 2 --stage 3", "one")).stderr
    recipe("cmp <(cat exp/tri1/four/xforms.[1-4]) <(cat exp/tri1/one/xforms.[12])")
    assert Path("exp/tri1/one.si/lat.1.gz").stat().st_mtime_ns == first_pass
    assert "reuses the first pass" in said and not Path("exp/tri1/one/gmms.1").exists()
    shutil.rmtree("exp/tri1/one.si")
    assert "Give --stage 0" in recipe(DECODE.format("--stage 3", "one"), check=False).stderr
    assert "reuses the lattices" in recipe(DECODE.format("--stage 5", "one")).stderr
    assert Path("exp/tri1/one/lat.2.gz").exists()
    cli("report", "exp/tri1/four", "page")
    assert '"method": "unadapted"' not in Path("page").read_text()


def test_the_unadapted_figure_comes_only_from_a_baseline(recipe, cli):
    thin(count=5)
    recipe("steps/decode.sh --nj 2 --skip-scoring true exp/tri1/graph data/test exp/tri1/stock")
    said = recipe(DECODE.format("--passes 1 --baseline exp/tri1/stock", "d")).stdout
    (rate,) = re.findall(r"unadapted: %WER (\S+)", said)
    assert float(rate) == best_path(recipe, "exp/tri1/stock") != best_path(recipe, "exp/tri1/d.si")
    baseline, _ = read_result("exp/tri1/d")["rows"]
    assert baseline["method"] == "unadapted" and f"{baseline['wer']:.2f}" == rate
    Path("exp/tri1/d/baseline.txt").unlink()
    assert len(read_result("exp/tri1/d")["rows"]) == 1
    Path("exp/tri1/stock/num_jobs").write_text("1\n")
    for folder, why in (("d.si", "narrow first pass"), ("stock", "no lattice for 10")):
        done = recipe(DECODE.format(f"--baseline exp/tri1/{folder}", "other"), check=False)
        assert done.returncode == 1 and why in done.stderr


def test_a_speaker_whose_first_pass_found_nothing_is_searched_again(recipe):
    thin(count=4)
    recipe("steps/decode.sh --nj 1 --skip-scoring true exp/tri1/graph data/test exp/tri1/si")
    recipe(
        "cd exp/tri1/si; gunzip -c lat.1.gz | lattice-copy ark:- ark,scp:all,all.scp; "
        "grep -v ^f3 all.scp | lattice-copy scp:- ark:- | gzip >lat.1.gz"
    )
    said = recipe(DECODE.format("--nj 2 --passes 2 --si-dir exp/tri1/si", "small")).stderr
    assert (
        "Adapted to 4 of 4" in said
        and "--beam=39" in Path("exp/tri1/small/log/decode.1.log").read_text()
    )
    assert len(Path("exp/tri1/small/adapted.txt").read_text().splitlines()) == 16
    assert not list(Path("exp/tri1/small").rglob("gmms.*"))


def test_our_own_tree_is_renewed_and_the_final_model_may_be_larger(recipe):
    thin("f2 f4", 15)
    Path("exp/tri1/regtree").unlink()
    recipe(DECODE.format("--passes 1 --fmllr-update-type diag", "first"))
    before = Path("exp/tri1/regtree").read_bytes()
    recipe(
        "gmm-acc-stats final.mdl ark:train.ark ark:train.post - | gmm-est --mix-up=600 "
        "final.mdl - big.mdl"
    )
    models = "--final-model big.mdl --adapt-model final.mdl --alignment-model final.mdl"
    # The first pass swallows most words of f3 and f4, and one transform is slow to unlearn that.
    # So feature space starts from the words of model space.
    for space, start in (("both", ""), ("feature", "--si-dir exp/tri1/both")):
        recipe(DECODE.format(f"--space {space} {start} {models}", space))
        assert best_path(recipe, f"exp/tri1/{space}") < best_path(recipe, "exp/tri1/both.si") / 2
    recipe(DECODE.format("--space feature --si-dir exp/tri1/both", "same"))
    assert best_path(recipe, "exp/tri1/same") == pytest.approx(
        best_path(recipe, "exp/tri1/feature"), abs=3
    )
    shutil.copy("big.mdl", "exp/tri1/final.mdl")
    recipe(DECODE.format("--passes 1", "first"))
    assert Path("exp/tri1/regtree").read_bytes() != before


def test_lattices_of_another_model_are_refused(recipe):
    Path("si").mkdir()
    Path("si/num_jobs").write_text("1")
    Path("ali").write_text("f2-00 " + " ".join(map(str, range(400, 100, -7))) + "\n")
    recipe("echo f2-00 3 | linear-to-nbest ark:ali ark:- '' '' ark:- | gzip >si/lat.1.gz")
    done = recipe(DECODE.format("--si-dir si", "decode"), check=False)
    assert (
        done.returncode == 1 and "another model" in done.stderr and done.stderr.count("ERROR") == 1
    )


def test_feature_transforms_feed_stock_scripts_and_model_adaptation(recipe):
    thin("f2 f4 f5", 10)
    recipe(DECODE.format("--nj 2 --passes 2 --space feature", "feature"))
    recipe(
        "steps/decode.sh --nj 3 --skip-scoring true --transform-dir exp/tri1/feature "
        "exp/tri1/graph data/test exp/tri1/stock"
    )
    recipe(DECODE.format("--nj 3 --passes 1 --transform-dir exp/tri1/feature", "top"))
    recipe("cmp <(cat exp/tri1/feature/trans.[12]) <(cat exp/tri1/top/trans.[123])")
    unadapted, ours, stock, top = (
        best_path(recipe, f"exp/tri1/{d}") for d in ("feature.si", "feature", "stock", "top")
    )
    # The final transforms have learnt from the last pass too, so they can beat its lattices.
    assert top <= stock <= ours < unadapted


def test_sat_models_get_feature_transforms_first(recipe, model):
    thin("f2 f4 f5", 8)
    as_sat_model(model)
    shutil.copy("exp/tri1/final.mdl", "exp/tri1/5.mdl")
    as_in_rm = "--alignment-model exp/tri1/final.alimdl --adapt-model exp/tri1/5.mdl"
    recipe(
        DECODE.format(f"--nj 2 {as_in_rm} --final-model exp/tri1/5.mdl --parallel-opts x", "sat")
    )
    recipe("steps/decode.sh --nj 2 --skip-scoring true exp/tri1/graph data/test exp/tri1/plain")
    assert best_path(recipe, "exp/tri1/plain") > 1.5 * best_path(recipe, "exp/tri1/sat.si")
    assert best_path(recipe, "exp/tri1/sat") < 5
    recipe("local/enrol_mllr.sh --nj 3 data/test data/lang exp/tri1 exp/enrolled")
    recipe(DECODE.format("--nj 2 --enrolled exp/enrolled", "known"))
    assert (
        best_path(recipe, "exp/tri1/known")
        <= best_path(recipe, "exp/tri1/sat")
        < best_path(recipe, "exp/tri1/sat.si")
    )


def test_enrolment_the_regtree_decoder_and_descending(recipe):
    thin("f2 f4", 15)
    recipe("local/make_mllr_regtree.sh --phonetic true --max-leaves 24 data/lang exp/tri1")
    recipe(
        "local/enrol_mllr.sh --nj 1 --iterations 2 --mllr-config conf/mllr/mdl-average.yaml "
        "data/test data/lang exp/tri1 exp/enrolled"
    )
    recipe(DECODE.format("--enrolled exp/enrolled --beam 40", "lattices"))
    recipe(DECODE.format("--nj 2 --enrolled exp/enrolled --beam 40 --decoder regtree", "paths"))
    assert best_path(recipe, "exp/tri1/paths") == pytest.approx(
        best_path(recipe, "exp/tri1/lattices"), abs=1
    )
    for passes, name in ((1, "top"), (3, "down")):
        recipe(DECODE.format(f"--nj 2 --descend true --passes {passes} --method structured", name))
    first, later = (read_details(Path("exp/tri1", name)).values() for name in ("top", "down"))
    assert max(r["transforms"] for r in first) == 1 < max(r["transforms"] for r in later)
    assert best_path(recipe, "exp/tri1/down") < best_path(recipe, "exp/tri1/down.si")


def test_training_scripts(recipe):
    thin("f2 f4", 10)
    recipe("local/train_mllr_prior.sh --nj 3 data/train data/lang exp/tri1")
    recipe("local/make_mllr_regtree.sh --max-leaves 150 data/lang exp/tri1")
    train = "local/train_mllr_regtree.sh --nj 2 {} data/train data/lang exp/tri1 {}"
    recipe(train.format("--level 2 --num-iters 2", "exp/hard"))
    recipe(
        "kaldi-mllr train-regtree --level=2 --iterations=2 --spk2utt=ark:train.spk2utt final.mdl "
        "ark:train.ark ark:train.post exp/tri1/regtree alone && cmp alone exp/hard/regtree"
    )
    assert Path("alone").read_bytes() != Path("exp/tri1/regtree").read_bytes()
    said = recipe(train.format("--fuzzy true --num-iters 3", "exp/trained")).stderr
    first, second, third = map(float, re.findall(r"Auxiliary function (\S+)", said))
    assert first < second < third and "Using 180 utterances" in said
    assert "Starting from exp/tri1/regtree" in said
    recipe(DECODE.format("--passes 1", "prior"))
    assert "trained rows" in read_details(Path("exp/tri1/prior"))["f2"]["strengths"]
    done = recipe(
        DECODE.format(
            "--nj 2 --passes 1 --decoder regtree --si-dir exp/tri1/prior.si --mllr-opts "
            "'--method=fuzzy --fuzzy-weights=exp/trained/fuzzy.weights'",
            "fuzzy",
        )
    )
    assert "Added to the method" not in done.stderr
    assert best_path(recipe, "exp/tri1/fuzzy") < best_path(recipe, "exp/tri1/prior.si")


@pytest.mark.parametrize(
    "damage, options, message",
    [
        (
            "mkdir bin; ln -s $(command -v kaldi-mllr bash) bin; echo PATH=$PWD/bin >>path.sh",
            "",
            "Kaldi's latgen-faster-mapped-parallel is not on the PATH",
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
        ("true", "--si-dir 'a b'", "a b does not exist"),
    ],
)
def test_mistakes_are_one_error_before_any_job(damage, options, message, recipe):
    recipe(damage)
    done = recipe(DECODE.format(options, "decode"), check=False)
    assert done.returncode == 1 and message in done.stderr and done.stderr.count("ERROR") == 1
    assert not list(Path("exp").rglob("*.log"))


def test_a_failure_inside_a_pipe_stops_the_script(recipe):
    thin("f4 f5")
    feats = Path("data/test/feats.ark")
    feats.write_bytes(feats.read_bytes()[:-3000])
    done = recipe(DECODE.format("--nj 2", "decode"), check=False)
    assert done.returncode == 1 and ".log" in done.stderr
    assert not list(Path("exp/tri1/decode").glob("lat.*"))


def test_any_tmpdir_serves_and_silence_counts_little_in_feature_space(recipe):
    thin("f2", 10)
    Path("pbs.1[4].a").mkdir()
    full = "--passes 1 --space feature --mllr-opts --method=full"
    recipe('TMPDIR="$PWD/pbs.1[4].a" ' + DECODE.format(full, "a"))
    recipe(DECODE.format(f"{full} --si-dir exp/tri1/a.si --silence-weight 0.01", "b"))
    assert Path("exp/tri1/a/trans.1").read_bytes() == Path("exp/tri1/b/trans.1").read_bytes()
