"""Aligning and enrolling through the scripts, with the real Kaldi."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from support import table, thin

import kaldi_mllr as km
from kaldi_mllr.adapt.stored.details import read_details
from kaldi_mllr.kaldi.posteriors import POSTERIORS
from kaldi_mllr.kaldi.text import read_keyed

ALIGN = "local/align_mllr.sh --nj 2 {} data/test data/lang exp/tri1 exp/ali"
ENROL = "local/enrol_mllr.sh --nj 2 {} data/test data/lang exp/tri1 exp/enrolled"


def alignments(folder):
    return {
        k: p.ids
        for path in Path(folder).glob("ali.*.gz")
        for k, p in table(path, POSTERIORS["ali"]).items()
    }


def test_the_folder_is_what_the_stock_scripts_leave(recipe, model):
    recipe("steps/align_fmllr.sh --nj 2 --retry-beam 400 data/test data/lang exp/tri1 exp/stock")
    recipe(ALIGN.format("--boost-silence 1.25 --lattices true"))
    assert set(os.listdir("exp/stock")) < set(os.listdir("exp/ali"))
    assert Path("exp/ali/regtree").read_bytes() == Path("exp/tri1/regtree").read_bytes()
    ours, stock = alignments("exp/ali"), alignments("exp/stock")
    same = [model.transitions.phone_of[[ours[k], stock[k]]] for k in stock]
    assert len(ours) == 120 and np.mean(np.equal(*np.hstack(same))) > 0.96
    recipe(
        "gunzip -c exp/ali/lat.*.gz | lattice-best-path --acoustic-scale=0.1 ark:- "
        "ark:/dev/null ark:best"
    )
    best = table("best", POSTERIORS["ali"])
    assert np.concatenate([ours[key] == best[key].ids for key in ours]).mean() > 0.99
    into = "local/align_mllr.sh --nj 2 data/test data/lang exp/ali exp/tri1"
    assert "another step's work" in recipe(into, check=False).stderr
    transforms = Path("exp/ali/trans.1").read_bytes()
    said = recipe(ALIGN.format("--stage 3")).stderr
    assert "and the transforms" in said and Path("exp/ali/trans.1").read_bytes() == transforms
    assert not Path("exp/ali/lat.1.gz").exists()


def test_with_kaldis_estimator_the_alignments_are_kaldis(recipe):
    thin("f2 f5", 20)
    recipe("steps/align_fmllr.sh --nj 2 --retry-beam 400 data/test data/lang exp/tri1 exp/stock")
    recipe(ALIGN.format("--retry-beam 400 --mllr-opts '--method=full --silence-weight=0'"))
    ours, stock = alignments("exp/ali"), alignments("exp/stock")
    assert np.concatenate([ours[key] == stock[key] for key in stock]).mean() > 0.998


def test_transforms_for_training_do_not_shrink_the_features(recipe):
    thin(count=10)
    volumes = []
    for options in ("", "--mllr-opts --for-training=false"):
        recipe(ALIGN.format(f"--nj 1 {options}"))
        transforms = dict(km.read_features("ark:cat exp/ali/trans.*|"))
        volumes.append([np.linalg.slogdet(m[:, :-1])[1] for m in transforms.values()])
    assert len(volumes[0]) == 4 and (np.subtract(*volumes) > 0.3).all()


def test_graphs_are_taken_from_any_jobs_and_missing_ones_are_compiled(recipe):
    thin(count=2)
    recipe(ALIGN.format(""))
    again = "local/align_mllr.sh --nj {} --use-graphs true data/test data/lang exp/ali exp/again"
    recipe(again.format(3))
    assert "compile-train-graphs" not in Path("exp/again/log/align.1.log").read_text()
    recipe("gzip </dev/null >exp/ali/fsts.2.gz")
    assert "compiled" in recipe(again.format(2)).stderr and len(alignments("exp/again")) == 8


DAMAGES = {
    "does not number the phones": "sed -i.old 's/^AH /XX /' data/lang/phones.txt",
    "unknown to data/lang/words.txt": "tr A-Z a-z <data/test/text >t; mv t data/test/text",
    "gives phone": "echo ContextDependency 1 0 ToPdf CE 3 EndContextDependency >exp/tri1/tree",
    "no speaker's speech fits": "seq 2 20 | awk '{ print $1, 22 - $1 }' >pairs; "
    "fstrelabel --relabel_ipairs=pairs data/lang/L.fst | fstarcsort --sort_type=olabel >L; "
    "mv L data/lang/L.fst",
}


def test_a_rerun_with_a_wrong_part_fails_and_keeps_the_result(recipe):
    thin(count=10)
    enrol = ENROL.format("--nj 1 --space feature")
    recipe(f"{enrol} && tar cf sound.tar data/lang data/test/text exp/tri1/tree")
    before = Path("exp/enrolled/trans.1").read_bytes()
    for message, damage in DAMAGES.items():
        recipe(f"tar xmf sound.tar && {damage}")
        done = recipe(enrol, check=False)
        assert done.returncode == 1 and message in done.stderr
        assert Path("exp/enrolled/trans.1").read_bytes() == before


def test_the_console_names_unknown_words_and_what_did_not_align(recipe):
    thin(count=5)
    text = Path("data/test/text").read_text()
    Path("data/test/text").write_text(
        text.replace("f3-00", "f3-00" + " SEVEN" * 50).replace("f2-01", "f2-01 UM")
    )
    said = recipe(ENROL.format("")).stderr
    assert "UM (1)" in said and re.search(r"f3-00.* of 20 utterances\): no alignment", said)
    assert "f3-00" in read_keyed("exp/enrolled/failed.txt")


def test_every_utterance_without_a_lattice_is_named(recipe):
    thin("f4", 12)
    recipe(ALIGN.format("--nj 1 --lattices true --final-beam 0.01 --max-active 200"))
    assert not Path("exp/ali/failed.txt").exists()
    text = Path("data/test/text").read_text()
    Path("data/test/text").write_text(text.replace("f4-00", "f4-00" + " SEVEN" * 50))
    assert "1 of 12 utterances" in recipe(ALIGN.format("--nj 1 --lattices true")).stderr
    assert list(read_keyed("exp/ali/failed.txt")) == ["f4-00"]


@pytest.mark.parametrize(("data", "is_near"), [("train", True), ("test", False)])
def test_only_a_far_speaker_is_aligned_twice(data, is_near, recipe):
    recipe(f"local/align_mllr.sh --nj 1 data/{data} data/lang exp/tri1 exp/ali")
    counts = re.findall(r"Done (\d+), errors", Path("exp/ali/log/align.1.log").read_text())
    total = len(read_keyed(f"data/{data}/text"))
    assert int(counts[0]) < total / 2 and int(counts[1]) == total
    assert (len(counts) == 2) == is_near
    assert sum(record["utterances"] for record in read_details(Path("exp/ali")).values()) == total


def test_speakers_in_another_order_than_their_utterances(recipe):
    thin(count=3)
    recipe(
        "cd data/test; for f in feats.scp text utt2spk; do "
        "sed -E 's/^f.-(..)/\\1-&/' $f | sort >t; mv t $f; done; "
        "../../utils/utt2spk_to_spk2utt.pl utt2spk >spk2utt"
    )
    recipe(ALIGN.format(""))
    recipe(ENROL.format("--space both --retry-beam 4000"))
    recipe("local/train_mllr_prior.sh --nj 2 data/test data/lang exp/ali")
    recipe("local/decode_mllr.sh --nj 2 --passes 2 exp/tri1/graph data/test exp/tri1/decode")
    assert len(alignments("exp/ali")) == len(alignments("exp/enrolled")) == 12
    assert len(Path("exp/tri1/decode/adapted.txt").read_text().splitlines()) == 12


def test_an_enrolment_serves_data_that_splits_differently(recipe):
    thin(count=12)
    recipe(
        "grep -E '^f2|^f.-0[0-1]' data/test/utt2spk >some; "
        "utils/subset_data_dir.sh --utt-list some data/test data/some; "
        "local/enrol_mllr.sh --nj 2 --space feature data/some data/lang exp/tri1 exp/enrolled"
    )
    recipe(". ./path.sh; utils/split_data.sh data/some 2")
    splits = "cut -d' ' -f1 data/{}/split2/1/spk2utt"
    where = "--transform-dir exp/enrolled exp/tri1/graph data/test exp/tri1/{}"
    for script, name in (("steps/decode.sh", "stock"), ("local/decode_mllr.sh --passes 1", "ours")):
        recipe(f"{script} --nj 2 --skip-scoring true {where.format(name)}")
        paths = recipe(f"gunzip -c exp/tri1/{name}/lat.*.gz | lattice-best-path ark:- ark,t:-")
        assert len(paths.stdout.splitlines()) == 48
    assert recipe(splits.format("some")).stdout != recipe(splits.format("test")).stdout
