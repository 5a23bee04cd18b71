"""Against Kaldi's features, transforms and error rates on real speech."""

import json

import numpy as np
import pytest
from support import largest_shift, table

import kaldi_mllr as km
from kaldi_mllr.audio.lexicon.files import read_lang
from kaldi_mllr.gmm.features import Pipeline
from kaldi_mllr.gmm.lexicon import phone_graph
from kaldi_mllr.kaldi.folders.checks import graph_compiler
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.folders.reader import FolderReader
from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.text import read_keyed, read_lists


@pytest.mark.parametrize("name", ["tri1", "tri2", "tri3-fmllr", "norm-vars-order3-window3"])
def test_pipeline_matches_kaldis(name, shared, monkeypatch):
    expected = table(shared / f"formats/pipeline/{name}.ark", MATRICES)
    monkeypatch.chdir(shared / "speech/ocean")
    if name.startswith("norm"):
        pipeline = Pipeline(norm_vars=True, delta_order=3, delta_window=3)
        raw, cmvn = (table(f"data/children/{part}.ark", MATRICES) for part in ("feats", "cmvn"))
        found = [pipeline(raw[key], cmvn["0001"]) for key in expected]
    else:
        folders = FolderReader(
            ExpDir(f"exp/{name[:4]}"), "data/children", f"exp/{name[:4]}_ali_children"
        )
        with folders:
            found = [u.features for u in folders.load("0001", expected, False).utterances]
    np.testing.assert_allclose(np.vstack(found), np.vstack(list(expected.values())), atol=2e-4)


def test_full_mllr_is_kaldis_on_an4(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "speech/an4")
    ali = "exp/tri1_ali_women"
    cli(
        "adapt",
        "--method=full",
        f"--spk2utt={ali}/spk2utt.5utts",
        "exp/tri1",
        "data/women",
        ali,
        tmp_path,
    )
    model, tree = km.read_model("exp/tri1/final.mdl"), km.read_tree("exp/tri1/regtree")
    assert largest_shift(tmp_path / "xforms.ark", f"{ali}/kaldi-mllr.5utts.ark", model, tree) < 1e-3


def test_error_rates_on_an4(cli, shared, monkeypatch):
    monkeypatch.chdir(shared / "speech/an4")
    ali = "exp/tri1_ali_women"
    methods = [f"ark:{ali}/kaldi-mllr.{{n}}utts.ark", "mdl-average", "auto", "auto space=feature"]
    done = cli(
        "evaluate",
        f"--ali-dir={ali}",
        *("--amounts=5", f"--acoustic-scale={1 / 12}", "--beam=13", "--max-active=2000"),
        "--write-result=-",
        "exp/tri1",
        "data/women",
        *methods,
    )
    unadapted, kaldis, average, *auto = (row["wer"] for row in json.loads(done.out)["rows"])
    assert (round(unadapted, 2), round(kaldis, 2)) == (27.53, 12.99)
    assert average < 9.1 + 1
    assert max(auto) < 0.8 * 11.34


def test_a_model_of_another_toolchain_is_written_back(shared, tmp_path):
    model = km.read_model(shared / "formats/mfa/final.mdl")
    km.write_model(tmp_path / "copy", model)
    copy = km.read_model(tmp_path / "copy")
    np.testing.assert_allclose(copy.gmms.means, model.gmms.means, rtol=3e-7)
    np.testing.assert_array_equal(copy.transitions.pdf_of, model.transitions.pdf_of)


def test_wrong_words_do_not_spoil_an_enrolment(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "speech/fsdd")
    order = read_lists("data/accented/adapt_order")["nicolas"]
    for name, keys in (("early", order[:20]), ("wrong", order[20:160]), ("late", order[160:200])):
        (folder := tmp_path / name).mkdir()
        for file in ("feats.scp", "text", "utt2spk"):
            lines = read_keyed(f"data/accented/{file}")
            (folder / file).write_text("".join(f"{key} {lines[key]}\n" for key in sorted(keys)))
        (folder / "spk2utt").write_text(" ".join(["nicolas", *sorted(keys)]) + "\n")
    (nine := tmp_path / "nine.txt").write_text("NINE\n")
    store, out = tmp_path / "store", tmp_path / "out"
    decode = ("decode", f"--enrolled={store}", "--passes=1", "exp/tri1")

    def errors():
        cli(*decode, tmp_path / "late", "exp/tri1/graph", out)
        found, said = read_keyed(out / "unadapted.txt"), read_keyed(tmp_path / "late/text")
        return sum(found[key] != words for key, words in said.items())

    cli("enrol", "exp/tri1", tmp_path / "early", "data/lang", store)
    before = errors()
    cli(*decode, tmp_path / "wrong", nine, out, "--keep-learning", "--lexicon=data/lang")
    assert errors() <= before + 1


def test_four_wrong_transcripts_teach_nothing(shared, monkeypatch):
    monkeypatch.chdir(shared / "speech/fsdd")
    exp, order = ExpDir("exp/tri1"), read_lists("data/accented/adapt_order")
    text, lang, compiler = (
        read_lists("data/accented/text"),
        read_lang("data/lang"),
        graph_compiler(exp),
    )
    features = {u.key: u.features for s in FolderReader(exp, "data/accented") for u in s.utterances}
    adapter = km.Adapter.from_directory("exp/tri1", space="feature")

    def is_adapted(keys, said):
        graphs = (compiler(phone_graph(lang.lexicon, [lang.words[text[k][0]]])).graph for k in said)
        pairs = [
            (features[key], compiler.aligner.align(graph, exp.model.gmms, features[key]))
            for key, graph in zip(keys, graphs, strict=True)
        ]
        return adapter.adapt([pair for pair in pairs if pair[1] is not None]).details["adapted"]

    assert all(is_adapted(keys[:4], keys[:4]) for keys in order.values())
    assert not any(is_adapted(keys[:4], keys[1:5]) for keys in order.values())
