"""Speakers from folders and tables, and what is said of bad ones."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from support import ENROL, FOLDERS, save, table

from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.posteriors import POSTERIORS, write_post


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
    Path("exp/tri1/delta_opts").write_text("--delta-order=1")
    cli("adapt", "--space=feature", *ENROL, "out", fails="does not turn into the model's 39")
    Path("exp/tri1/cmvn_opts").write_text("--reverse=true")
    cli("adapt", *ENROL, "out", fails='cannot apply "--reverse=true"')


def test_regrouped_speakers_keep_their_cepstral_means(cli, work):
    lines = Path("data/test/adapt_order").read_text().splitlines()
    Path("renamed").write_text("".join(f"new-{line}\n" for line in lines))
    cli("adapt", "--method=structured", *ENROL, "a")
    cli("adapt", "--method=structured", *ENROL, "b", "--spk2utt=renamed")
    np.testing.assert_array_equal(
        table("a/xforms.ark")["f2"].matrices, table("b/xforms.ark")["new-f2"].matrices
    )
