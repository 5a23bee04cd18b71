"""``score`` writes what Kaldi's mapped decoders read."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import save, table

import kaldi_mllr
from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.posteriors import POSTERIORS, write_post

SPEAKERS = "--spk2utt=ark:test.spk2utt"
ADAPT = ("score", SPEAKERS, "--posteriors=ark:test.post", "final.mdl", "ark:test.ark")


@pytest.mark.parametrize("mode", ["ark", "ark,t"])
def test_unadapted_scores_are_kaldis(mode, kaldi, cli, work):
    cli("score", "final.mdl", "ark:test.ark", f"{mode}:ours")
    kaldi("gmm-compute-likes final.mdl ark:test.ark ark:theirs; copy-matrix ark:ours ark:copied")
    ours, theirs = (np.vstack([*table(n, MATRICES).values()]) for n in ("copied", "theirs"))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_without_folds_the_scores_are_those_of_the_written_gmms(cli, work):
    cli(*ADAPT, "--cv-folds=1", "--fmllr=false", "--write-gmms=ark:gmms", "ark:direct")
    cli("score", SPEAKERS, "--gmms=ark:gmms", "final.mdl", "ark:test.ark", "ark:stored")
    direct, stored = (np.vstack([*table(n, MATRICES).values()]) for n in ("direct", "stored"))
    np.testing.assert_allclose(direct, stored, rtol=1e-3)


def test_scores_do_not_depend_on_threads_or_other_speakers(cli, work):
    cli(*ADAPT, "ark:all")
    cli(*ADAPT, "--num-threads=2", "ark:threads")
    assert Path("all").read_bytes() == Path("threads").read_bytes()
    Path("one").write_text(Path("test.spk2utt").read_text().splitlines()[2])
    cli(*ADAPT, "--spk2utt=ark:one", "ark:alone")
    assert Path("alone").read_bytes() in Path("all").read_bytes()


def test_alignments_are_no_lattices_so_rescoring_scores_every_pdf(cli, work):
    options = ("--post-type=ali", "--posteriors=ark:gunzip -c exp/tri1_ali_test/ali.1.gz |")
    for name, rescoring in (("plain", "false"), ("rescored", "true")):
        cli(*ADAPT, *options, "--cv-folds=1", f"--rescoring={rescoring}", f"ark:{name}")
    assert Path("plain").read_bytes() == Path("rescored").read_bytes()


def test_posteriors_that_do_not_fit_are_one_error(cli, work):
    posts = table("test.post", POSTERIORS["post"])
    save("test.post", {k: replace(p, ids=p.ids + 999) for k, p in posts.items()}, write_post)
    cli(*ADAPT, "ark:out", fails="hold transition-id")
    save("test.post", dict(zip(posts, reversed(posts.values()), strict=True)), write_post)
    cli(*ADAPT, "ark:out", fails="made from these features")
    assert not Path("out").exists()


def test_rescoring_fills_only_the_lattices_cells_with_students_t(cli, work, model):
    common = ("--spk2utt=ark:test.spk2utt", "--posteriors=ark:test.post", "--iterations=0")
    cli("score", *common, "--rescoring", "final.mdl", "ark:test.ark", "ark:cells")
    key, post = next(kaldi_mllr.read_posteriors("ark:test.post"))
    found, features = (
        dict(kaldi_mllr.read_features(f"ark:{n}"))[key] for n in ("cells", "test.ark")
    )
    gmms, pdfs = model.gmms, model.transitions.pdf_of[post.ids]
    densities = stats.t.logpdf(features[:, None], 12, gmms.means, np.sqrt(0.62 * gmms.variances))
    expected = logsumexp(
        densities.sum(axis=2), axis=1, b=gmms.weights * (gmms.pdf_of == pdfs[:, None])
    )
    assert np.ptp(found[post.frames, pdfs] - expected) < 0.01 and (found > -1000).sum() == len(pdfs)
