"""Against files that Kaldi wrote: from the synthetic sample, and from real speech if at hand."""

from pathlib import Path

import kaldi_native_io
import numpy as np
import pytest
from support import largest_shift, table

import kaldi_mllr as km
from kaldi_mllr.base.spool import Spool
from kaldi_mllr.estimators.context import ModelContext
from kaldi_mllr.estimators.fmllr import accumulate
from kaldi_mllr.estimators.speech import SpeakerData
from kaldi_mllr.estimators.utterance import Utterance
from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.model import GMMS, write_gmms
from kaldi_mllr.kaldi.posteriors import POSTERIORS, read_alignment, write_alignment, write_post
from kaldi_mllr.kaldi.tables import Format, table_writer
from kaldi_mllr.kaldi.transforms import TRANSFORMS, write_transforms

pytestmark = pytest.mark.usefixtures("formats")
FULL = ("est", "--method=full", "--spk2utt=ark:spk2utt")


def same_gmms(first, second, rtol):
    np.testing.assert_array_equal(first.bounds, second.bounds)
    for name in ("weights", "means", "variances"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=rtol)


@pytest.mark.parametrize("name", ["regtree", "regtree.one-leaf", "regtree.txt"])
def test_trees_are_written_back_byte_for_byte(name, tmp_path):
    km.write_tree(tmp_path / name, km.read_tree(name), binary="txt" not in name)
    assert (tmp_path / name).read_bytes() == Path(name).read_bytes()


@pytest.mark.parametrize(
    "name, form, write",
    [
        ("mllr.ark", TRANSFORMS, write_transforms),
        ("mllr.no-tree.ark", TRANSFORMS, write_transforms),
        ("post.ark", POSTERIORS["post"], write_post),
        ("post.txt.ark", POSTERIORS["post"], write_post),
        ("ali.ark", Format("alignments", read_alignment), write_alignment),
        ("ali.txt.ark", Format("alignments", read_alignment), write_alignment),
    ],
)
def test_tables_are_written_back_byte_for_byte(name, form, write, tmp_path):
    with table_writer(f"ark:{tmp_path / name}", write, "txt" not in name) as put:
        for key, value in table(name, form).items():
            put(key, value)
    assert (tmp_path / name).read_bytes() == Path(name).read_bytes()


@pytest.mark.parametrize("name", ["final.mdl", "final.txt.mdl"])
@pytest.mark.parametrize("binary", [True, False])
def test_models_are_written_back_to_single_precision(name, binary, tmp_path):
    model = km.read_model(name)
    km.write_model(tmp_path / "copy", model, binary)
    copy = km.read_model(tmp_path / "copy")
    same_gmms(copy.gmms, model.gmms, 3e-7)
    np.testing.assert_array_equal(copy.transitions.pdf_of, model.transitions.pdf_of)
    if binary and "txt" not in name:
        end = Path(name).read_bytes().index(b"<DIMENSION>")
        assert (tmp_path / "copy").read_bytes()[:end] == Path(name).read_bytes()[:end]


def test_text_and_binary_agree(formats, tmp_path):
    model, text = km.read_model("final.mdl"), km.read_model("final.txt.mdl")
    same_gmms(model.gmms, text.gmms, 2e-6)
    assert model.gmms.fingerprint == text.gmms.fingerprint
    assert largest_shift("mllr.ark", "mllr.txt.ark", model, km.read_tree("regtree")) < 1e-4
    whole = table("gpost.ark", POSTERIORS["gpost"])
    for key, post in table("gpost3.txt.ark", POSTERIORS["gpost"]).items():
        np.testing.assert_allclose(
            post.gaussian_posteriors, whole[key].gaussian_posteriors, atol=1e-5
        )
    with table_writer(f"ark:{tmp_path}/gmms", write_gmms) as put:
        put(formats[0], table("gmms.ark", GMMS)[formats[0]])
    same_gmms(table(tmp_path / "gmms", GMMS)[formats[0]], table("gmms.ark", GMMS)[formats[0]], 3e-7)


@pytest.mark.parametrize("kind", ["cm", "cm2", "cm3", "txt"])
def test_matrices(kind):
    expected = table("feats.ark" if kind == "txt" else f"feats3.{kind}.expanded.ark", MATRICES)
    # Our own text file holds each matrix's first 12 rows.
    rows = 12 if kind == "txt" and Path("make.sh").exists() else None
    found = table(f"feats3.{kind}.ark", MATRICES)
    assert len(found) == 3
    for key, matrix in found.items():
        np.testing.assert_allclose(matrix, expected[key][:rows], atol=1e-4)


def test_a_second_reader_agrees_on_posteriors():
    ours = table("post.ark", POSTERIORS["post"])
    for key, frames in kaldi_native_io.SequentialPosteriorReader("ark:post.ark"):
        post = ours.pop(key)
        expected = [(t, *entry) for t, frame in enumerate(frames) for entry in frame]
        assert list(zip(post.frames, post.ids, post.weights, strict=True)) == expected
    assert not ours


@pytest.mark.parametrize(
    "post, options, expected",
    [
        ("post.ark", ["--mllr-min-count=1000"], "mllr.ark"),
        ("post.txt.ark", [], "mllr.ark"),
        ("pdf-post.ark", ["--post-type=pdf-post"], "mllr.ark"),
        ("gpost.ark", ["--post-type=gpost"], "mllr.ark"),
        ("post.ark", ["--mllr-use-regtree=false", "--mllr-min-count=5000"], "mllr.no-tree.ark"),
    ],
)
def test_full_mllr_is_kaldis(post, options, expected, formats, cli, tmp_path):
    done = cli(
        *FULL, *options, "final.mdl", "ark:feats.ark", f"ark:{post}", "regtree", f"ark:{tmp_path}/x"
    )
    assert f'"{formats[1]}" gets the unit transform' in done.err
    model, tree = km.read_model("final.mdl"), km.read_tree("regtree")
    assert largest_shift(tmp_path / "x", expected, model, tree) < 1e-3


def test_feature_space_reaches_kaldis_objective(formats, cli, tmp_path):
    cli(
        *FULL,
        "--space=feature",
        "final.mdl",
        "ark:feats.ark",
        "ark:post.ark",
        "regtree",
        f"ark:{tmp_path}/x",
    )
    ours, kaldis = table(tmp_path / "x", MATRICES), table("fmllr.ark", MATRICES)
    model, tree = km.read_model("final.mdl"), km.read_tree("regtree")
    feats, posts = table("feats.ark", MATRICES), table("post.ark", POSTERIORS["post"])
    speech = Spool(Utterance(feats[key], posts[key]) for key in posts if key.startswith(formats[0]))
    equations = accumulate(
        SpeakerData(ModelContext(model, tree, tree.classes_of(model.gmms)), speech)
    )
    assert equations.gain(ours[formats[0]]) == pytest.approx(
        equations.gain(kaldis[formats[0]]), rel=1e-3
    )
    np.testing.assert_array_equal(ours[formats[1]], kaldis[formats[1]])
