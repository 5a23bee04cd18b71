"""Judging on poor audio and odd models, the phones' scores, and what a folder does not say."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_mllr as km
from kaldi_mllr.gmm.features import Pipeline
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir

FILE, SAID = "recordings/f2/f2-10.flac", "one seven five"
DECODE = ("decode", "exp/tri1", "recordings/f2", "exp/tri1/graph", "out")


def sentences(shared):
    paths = sorted(shared.glob("speech/timit/dr2-marc0/*.wav"))
    texts = (path.with_suffix(".wrd").read_text().split()[2::3] for path in paths)
    return [soundfile.read(path)[0] for path in paths], [" ".join(words) for words in texts]


def aligner(shared, model):
    names = (f"libri/exp/{model}", "timit/lexicon.txt", "libri/conf/mfcc.conf")
    return km.Aligner(*(shared / "speech" / name for name in names))


def test_in_loud_noise_right_transcripts_stand_and_are_less_sure(shared):
    clean, texts = sentences(shared)
    rng = np.random.default_rng(0)
    noisy = [x + 0.7 * x.std() * rng.standard_normal(len(x)) for x in clean]
    sure, unsure = (
        [row for t in aligner(shared, "tri3").align_speaker(audio, texts, 16000) for row in t.rows]
        for audio in (clean, noisy)
    )
    assert len(unsure) == len(sure) and all(row.start is not None for row in unsure)
    assert np.mean([r.confidence for r in unsure]) < np.mean([r.confidence for r in sure]) - 0.1


def test_phones_of_one_frame_do_not_hide_a_sentence(shared):
    audio, texts = sentences(shared)
    unsaid = "she had your dark suit in greasy wash water all year"
    text = " ".join([*texts[2:5], unsaid, *texts[5:]])
    rows = aligner(shared, "tri2_skips").align(np.concatenate(audio[2:]), text, 16000).rows
    assert " ".join(row.written for row in rows if row.start is None) == unsaid


def test_a_phone_that_was_not_said_has_the_lowest_score(cli, work):
    lexicon = Path("lexicon.txt")
    lexicon.write_text(lexicon.read_text().replace("S EH V", "S UW V"))
    found = km.Aligner("exp/tri1", lexicon, exact_transcripts=True).align(FILE, SAID)
    scores = {p.label: s for p, s in zip(found.phones, found.scores, strict=True) if s is not None}
    assert min(scores, key=scores.get) == "UW" and "SIL" not in scores
    cli("align", "--exact-transcripts", "exp/tri1", FILE, lexicon, "out")
    with open("out/phones.csv") as file:
        written = [float(row["score"]) for row in csv.DictReader(file)]
    assert written == [score for score in found.scores if score is not None]


def test_a_word_beside_other_speech_scores_lower(cli, work):
    files = [f"recordings/f2/f2-1{n}.flac" for n in range(4)]
    texts = [Path(name).with_suffix(".txt").read_text() for name in files]
    samples = [soundfile.read(name) for name in files]
    samples[0] = np.concatenate([samples[0][0], samples[1][0]]), samples[0][1]
    aligner = km.Aligner("exp/tri1", "lexicon.txt")
    plain = aligner.align_speaker(files, texts)[0]
    more = aligner.align_speaker([x for x, _ in samples], texts, samples[0][1])[0]
    before, after = ([s for s in t.scores if s is not None] for t in (plain, more))
    change = np.subtract(after, before)
    assert more.rows[-1].word == "<untranscribed>"
    assert change[-3:].mean() < -2 and abs(change[:-3].mean()) < 1


def test_a_model_that_keeps_the_cepstral_means_is_known_by_its_gaussians(cli, work, model):
    assert ExpDir("exp/tri1").pipeline.norm_means
    raw = replace(ExpDir("exp/tri1").pipeline, norm_means=False)
    cepstra = km.read_features("scp:data/test/feats.scp")
    mean = np.vstack([raw(x, None) for key, x in cepstra if key.startswith("f2")]).mean(axis=0)
    moved = replace(model.gmms, means=model.gmms.means + mean)
    km.write_model("exp/tri1/final.mdl", replace(model, gmms=moved))
    assert "without removing cepstral means" in cli(*DECODE).err
    assert "f2-10 ONE SEVEN FIVE" in Path("out/text").read_text()


@pytest.mark.parametrize(("width", "context"), [(91, 3), (92, 3), (117, 4)])
def test_the_matrix_tells_the_splicing(width, context):
    rng = np.random.default_rng(0)
    lda, cepstra = rng.normal(size=(40, width)), rng.normal(size=(20, 13))
    told = Pipeline(left_context=context, right_context=context, lda=lda)
    assert Pipeline(lda=lda).output_dim(13) == 40
    np.testing.assert_array_equal(Pipeline(lda=lda)(cepstra, None), told(cepstra, None))


def test_other_features_than_the_models_are_an_error(cli, work, model):
    small = replace(model.gmms, means=model.gmms.means / 12, variances=model.gmms.variances / 144)
    km.write_model("exp/tri1/final.mdl", replace(model, gmms=small))
    assert "beam" not in cli(*DECODE, fails="--norm-vars").err and not Path("out").exists()


def test_steps_that_would_be_left_out_are_refused(cli, work):
    Path("data/warped").mkdir()
    Path("data/warped/wav.scp").write_text(f"f2-10 {FILE}\n")
    Path("data/warped/spk2warp").write_text("f2-10 0.9\n")
    cli(*DECODE[:2], "data/warped", *DECODE[3:], fails="spk2warp asks for VTLN")
    shutil.copy("exp/tri1/final.mdl", "exp/tri1/final.fmpe")
    cli(*DECODE, fails="final.fmpe")


def test_single_digits_in_a_strong_accent_are_never_skipped(shared, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "speech/fsdd")
    for name in ("feats.scp", "text", "utt2spk"):
        lines = Path("data/accented", name).read_text().splitlines(keepends=True)
        (tmp_path / name).write_text("".join(n for n in lines if n.startswith("nicolas")))
    cli("align", "exp/tri1", tmp_path, "data/lang", out := tmp_path.with_suffix(".out"))
    assert (out / "fit.csv").read_text().count(",fits,") >= 480
    assert len((out / "words.ctm").read_text().splitlines()) == 500
