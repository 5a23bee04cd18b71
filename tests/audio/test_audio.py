"""Recordings as people have them, and their features against Kaldi's."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly
from support import SAMPLE, table

from kaldi_mllr.audio.mfcc import compute_features
from kaldi_mllr.audio.recording import read_audio
from kaldi_mllr.errors import KaldiMllrError, Unusable
from kaldi_mllr.gmm.front_end import FrontEnd
from kaldi_mllr.kaldi.front_end import read_mfcc_config, read_pitch_config
from kaldi_mllr.kaldi.matrix import MATRICES
from kaldi_mllr.kaldi.wav_scp import Clip

SPEECH, RATE = soundfile.read(SAMPLE / "recordings/f2/f2-12.flac")
SPEECH = 0.5 * SPEECH + np.random.default_rng(0).normal(0, 0.003, len(SPEECH))
KINDS = [
    *(("WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "ULAW")),
    *(("FLAC", "PCM_16"), ("NIST", "PCM_16"), ("AIFF", "PCM_16"), ("OGG", "VORBIS")),
    ("MP3", "MPEG_LAYER_III"),
]


@pytest.mark.parametrize("kind, subtype", KINDS)
def test_every_format_gives_the_samples_and_a_cut_file_is_named(kind, subtype, tmp_path, caplog):
    path = tmp_path / "named wrongly.wav"
    soundfile.write(path, np.column_stack([SPEECH, SPEECH]), RATE, subtype, format=kind)
    samples, rate, _ = read_audio(Clip("a", str(path), is_path=True))
    assert rate == RATE and np.std(samples / 32768 - SPEECH) < 0.25 * SPEECH.std()
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert not caplog.text
    left = read_audio(Clip("a", str(path), is_path=True)).samples
    assert 0.2 < len(left) / len(samples) < 0.7
    assert f"{path} is " in caplog.text
    np.testing.assert_allclose(left[:4000], samples[:4000], atol=2)


def test_pipes_and_segments(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.column_stack([0 * SPEECH, SPEECH]), RATE)
    samples, *_ = read_audio(Clip("a", f"cat {path} |", 0.2, 1.0, channel=1))
    np.testing.assert_allclose(samples, 32768 * SPEECH[RATE // 5 : RATE], atol=1.01)
    for clip, why in [
        (Clip("a", str(path), channel=0), "silent"),
        (Clip("a", str(path), 50, 51), "beyond the end"),
        (Clip("a", "false |"), "failed with status 1"),
    ]:
        with pytest.raises(Unusable, match=why):
            read_audio(clip)


def test_a_long_recording_is_refused_by_its_header(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", np.zeros(3700 * 1000, np.int16), 1000)
    with pytest.raises(Unusable, match="too long: 62 minutes"):
        read_audio(Clip("a", str(path)))


@pytest.mark.parametrize(
    "options",
    ["", "--use-energy=false --snip-edges=false --num-ceps=20 --num-mel-bins=40 --high-freq=-400"],
)
def test_mfcc_and_pitch_are_kaldis(options, kaldi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", SPEECH, RATE)
    Path("mfcc.conf").write_text(
        "\n".join([f"--sample-frequency={RATE}", "--dither=0", *options.split()])
    )
    Path("pitch.conf").write_text("--delta-pitch-noise-stddev=0")
    kaldi(
        "echo a a.wav >wav.scp; compute-mfcc-feats --config=mfcc.conf scp:wav.scp ark:mfcc; "
        f"compute-kaldi-pitch-feats --sample-frequency={RATE} scp:wav.scp ark:- | "
        "process-kaldi-pitch-feats --config=pitch.conf ark:- ark:- | "
        "paste-feats --length-tolerance=3 ark:mfcc ark:- ark:both"
    )
    mfcc = read_mfcc_config("mfcc.conf")
    front_end = FrontEnd(mfcc, read_pitch_config(Path("pitch.conf"), mfcc))
    found = compute_features(front_end, *read_audio(Clip("a", "a.wav"))[:2])
    np.testing.assert_allclose(found, table("both", MATRICES)["a"], atol=5e-3)


def test_dither_is_seeded_and_resampling_keeps_the_features():
    front_end, samples = FrontEnd(), np.float32(32768 * np.resize(SPEECH, 30 * RATE))
    found = compute_features(front_end, samples, RATE)
    np.testing.assert_array_equal(found, compute_features(front_end, samples, RATE))
    assert (
        np.abs(compute_features(front_end, resample_poly(samples, 2, 1), 2 * RATE) - found).mean()
        < 0.3
    )


@pytest.mark.parametrize(
    "line", ["--high-freq=9000", "--num-ceps=30", "--window-type=x", "--vtln-warp=0.9"]
)
def test_settings_that_cannot_be_applied_are_named(line, tmp_path):
    (tmp_path / "mfcc.conf").write_text(line)
    with pytest.raises(KaldiMllrError, match=line.partition("=")[0]):
        read_mfcc_config(tmp_path / "mfcc.conf")
