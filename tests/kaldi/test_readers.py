"""Round trips, cuts and changed bytes: the only outcomes are a value or our own error."""

import contextlib
import pickle
import shutil
import struct
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from readers import MODELS, OBJECTS, READERS
from support import ROOT, from_bytes, to_bytes, toy_model, write_gpost

import kaldi_mllr as km
from kaldi_mllr import KaldiMllrError, Posteriors, make_tree
from kaldi_mllr.cli.main import main
from kaldi_mllr.estimators.adaptation import Transforms
from kaldi_mllr.kaldi import matrix, posteriors, regtree, transforms
from kaldi_mllr.kaldi import model as model_io

pytestmark = pytest.mark.filterwarnings("error")
NUMBERS = st.floats(-1e6, 1e6, width=32)
# Zero and denormal weights look like integers to the fast reader.
WEIGHTS = st.one_of(st.sampled_from([0.0, 1e-44, 1.0]), st.floats(0, 1, width=32))


def round_trip(write, read, value, binary):
    return from_bytes(read, to_bytes(write, value, binary) + b"next \0B\4\1\0\0\0")


@given(
    arrays("f4", st.tuples(st.integers(1, 5), st.integers(1, 5)), elements=NUMBERS), st.booleans()
)
def test_matrices_round_trip(value, binary):
    found = round_trip(matrix.write_array, matrix.read_matrix, value, binary)
    np.testing.assert_array_equal(found.astype("f4"), value)


@given(st.lists(st.lists(st.tuples(st.integers(0, 2**31 - 1), WEIGHTS), max_size=4)), st.booleans())
def test_posteriors_round_trip(frames, binary):
    table = np.array([(t, *entry) for t, f in enumerate(frames) for entry in f]).reshape(-1, 3)
    post = Posteriors(len(frames), *table[:, :2].T.astype(int), table[:, 2].astype("f4"))
    found = round_trip(posteriors.write_post, posteriors.read_post, post, binary)
    assert found.num_frames == len(frames)
    np.testing.assert_array_equal([found.frames, found.ids], [post.frames, post.ids])
    np.testing.assert_allclose(found.weights, post.weights, rtol=0 if binary else 1e-6)


@given(st.lists(st.integers(1, 2**31 - 1)), st.booleans())
def test_alignments_round_trip(ids, binary):
    found = round_trip(posteriors.write_alignment, posteriors.read_alignment, np.array(ids), binary)
    assert found.tolist() == ids


@given(st.lists(st.integers(1, 4), max_size=6), st.booleans())
def test_gaussian_posteriors_round_trip(sizes, binary):
    gaussian_posteriors, order = np.repeat(1 / np.array(sizes), sizes), np.arange(len(sizes))
    post = Posteriors(
        4, order // 2, order, order + 0.5, True, np.array(sizes, int), gaussian_posteriors
    )
    found = round_trip(write_gpost, posteriors.read_gpost, post, binary)
    for name in ("frames", "ids", "weights", "sizes", "gaussian_posteriors"):
        np.testing.assert_allclose(getattr(found, name), getattr(post, name), rtol=1e-6)


@given(arrays("f4", (2, 3, 4), elements=NUMBERS), st.lists(st.integers(-1, 1)), st.booleans())
def test_transforms_round_trip(matrices, of_class, binary):
    value = Transforms(matrices, np.array(of_class, int))
    found = round_trip(transforms.write_transforms, transforms.read_transforms, value, binary)
    np.testing.assert_array_equal(found.matrices.astype("f4"), matrices)
    assert found.of_class.tolist() == of_class


@given(st.integers(0, 99), st.integers(1, 20), st.booleans(), st.booleans())
def test_models_and_trees_round_trip(seed, leaves, two_classes, binary):
    model = toy_model(seed, dim=1 + seed % 3, pdfs=6, two_classes=two_classes)
    found = round_trip(model_io._write_model, model_io.parse_model, model, binary)
    np.testing.assert_allclose(found.gmms.means, model.gmms.means, rtol=1e-6)
    np.testing.assert_allclose(found.gmms.variances, model.gmms.variances, rtol=1e-6)
    assert found.transitions.topologies == model.transitions.topologies
    assert found.transitions.pdf_of[1:3].tolist() == [int(two_classes), 0]
    tree = make_tree(model, leaves)
    assert (
        round_trip(regtree._write_tree, regtree.parse_tree, tree, binary).fingerprint
        == tree.fingerprint
    )


@pytest.mark.parametrize("name", OBJECTS)
def test_a_cut_at_any_byte_is_an_error(name):
    read, seeds = OBJECTS[name]
    for seed in seeds:
        from_bytes(read, seed)
        if name in ("alignment", "post") and not seed.startswith(b"\0B"):
            # As in Kaldi, a line of text may just end. It is then too short for its features.
            continue
        for size in range(len(seed.rstrip() if not seed.startswith(b"\0B") else seed)):
            with pytest.raises(KaldiMllrError):
                from_bytes(read, seed[:size])


@pytest.mark.parametrize("name", READERS)
def test_any_changed_byte_gives_a_value_or_our_error(name):
    read, seeds = READERS[name]
    rng, refused = np.random.default_rng(0), 0
    for seed in seeds:
        for at in range(len(seed)):
            for byte in (0, 255, rng.integers(256)):
                try:
                    read(seed[:at] + bytes([byte]) + seed[at + 1 :])
                except KaldiMllrError:
                    refused += 1
    assert refused


def test_our_own_files_notice_every_changed_byte():
    read, (seed,) = READERS["store"]
    for at in range(len(seed)):
        with pytest.raises(KaldiMllrError):
            read(seed[:at] + bytes([seed[at] ^ 1]) + seed[at + 1 :])


@pytest.mark.parametrize("name", [name for name in OBJECTS if name != "store"])
def test_a_header_that_lies_costs_little_memory(name):
    read, seeds = OBJECTS[name]
    tracemalloc.start()
    for claim in (2**31 - 1, 4_000_000):
        for at in range(len(seeds[0]) - 4):
            with contextlib.suppress(KaldiMllrError):
                from_bytes(read, seeds[0][:at] + struct.pack("<i", claim) + seeds[0][at + 4 :])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6


@pytest.mark.parametrize(
    "name, data, message",
    [
        ("matrix", b"\0BFM " + struct.pack("<BiBi", 4, 10**8, 4, 2), "claims 100000000 rows"),
        ("post", b"\0B" + struct.pack("<Bi", 4, 10**8), "claims 100000000 frames"),
        ("gmms", b"<DIMENSION> 5000 ", "claims 5000 dimensions"),
        ("gmms", b"<DIMENSION> 5 <NUMPDFS> 999999999 ", "claims 999999999 pdfs"),
        ("gmms", b"<Nnet3> ", "neural network"),
        ("tree", b"<REGTREE> <NUMNODES> 999999999 ", "claims 999999999 nodes"),
        ("archive", b"k" * 5000 + b" [ 1 ]\n", "longer than the limit"),
        ("archive", b"a PKL" + pickle.dumps(np.ones((2, 2))), "expected ["),
        ("archive", b"a \0BPKL" + pickle.dumps(np.ones((2, 2))), "expected a matrix"),
        ("archive", b"\0BDM \4\0\0\0\0\4\0\0\0\0", "single object"),
        ("config", b"a: " + b"[" * 5000, "nested too deeply"),
        ("config", b"a: &x [1]\nb: [*x, *x]\n", "aliases"),
        ("config", b"#" * (2 << 20), "larger than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits_and_foreign_entries_are_named(name, data, message):
    with pytest.raises(KaldiMllrError) as error:
        READERS[name][0](data)
    assert message in str(error.value)


def test_broken_trees_are_refused():
    tree = make_tree(MODELS[0], 3)
    twice, missing = tree.members.copy(), tree.members.copy()
    twice[0], missing[0, 1] = twice[1], 7
    for change, message in [
        ({"parents": np.array([4, 3, 3, 3, 4])}, "cycle"),
        ({"parents": np.array([1, 3, 3, 4, 4])}, "leaves are not"),
        ({"members": twice}, "listed twice|missing"),
        ({"members": missing}, "missing"),
    ]:
        with pytest.raises(KaldiMllrError, match=message):
            from_bytes(regtree.parse_tree, to_bytes(regtree._write_tree, replace(tree, **change)))


def test_a_text_matrix_that_starts_with_an_integer_keeps_its_fractions():
    assert from_bytes(matrix.read_matrix, b" [\r\n 1 0.5\r\n 0 2 ]").tolist() == [[1, 0.5], [0, 2]]


@pytest.mark.parametrize("name", ["final.mdl", "regtree", "feats.ark", "ali.ark", "spk2utt"])
@pytest.mark.parametrize("method", ["--method=auto", "--space=feature", "--config=config.yaml"])
def test_damage_that_still_parses_ends_well_too(name, method, tmp_path, monkeypatch):
    """Through the whole of ``est``: an error of ours, or output that reads back."""
    shutil.copytree(ROOT / "tests/data/v1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    clean, rng = Path(name).read_bytes(), np.random.default_rng(0)
    command = "est --spk2utt=ark:spk2utt --post-type=ali --iterations=2 final.mdl ark:feats.ark"
    assert main([*command.split(), "ark:ali.ark", "regtree", "ark:out", method]) == 0
    for _ in range(12):
        data = bytearray(clean)
        data[rng.integers(len(data))] ^= 1 << rng.integers(8)
        Path(name).write_bytes(data)
        status = main([*command.split(), "ark:ali.ark", "regtree", "ark:out", method])
        assert status == 1 or main(["info", "ark:out"]) == status == 0


def test_gmms_between_the_older_tokens_read_the_same(model, tmp_path):
    km.write_model(path := tmp_path / "final.mdl", model)
    usual, raw = km.read_model(path).gmms, path.read_bytes()
    path.write_bytes(
        raw.replace(b"<DiagGMM>", b"<DiagGMMBegin>", 5).replace(b"</DiagGMM>", b"<DiagGMMEnd>", 9)
    )
    older = km.read_model(path).gmms
    for name in ("bounds", "weights", "means", "variances"):
        assert np.array_equal(getattr(older, name), getattr(usual, name))
