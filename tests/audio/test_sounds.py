"""Recordings whose headers are wrong or missing, and what phones and cameras record."""

import gc
import os
import socket
import struct
import tracemalloc
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from support import SAMPLE

from kaldi_mllr.audio.recording import read_audio
from kaldi_mllr.audio.sound import resampled
from kaldi_mllr.errors import Unusable
from kaldi_mllr.kaldi.wav_scp import Clip

SPEECH, RATE = soundfile.read(SAMPLE / "recordings/f2/f2-12.flac", dtype="int16")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, **settings):
    soundfile.write(name, SPEECH, RATE, **settings)
    return Path(name).read_bytes()


def read(content, name="x", *span):
    Path(name).write_bytes(content)
    return read_audio(Clip("a", name, *span)).samples


def encoded(name, codec, rate=48000):
    with av.open(name, "w") as container:
        stream = container.add_stream(codec, rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(SPEECH[None], "s16", "mono")
        frame.sample_rate = RATE
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return Clip("a", name)


@pytest.mark.parametrize("claim", [0, 2000, 0x7FFFF000, 0xFFFFFFFF])
def test_a_wav_file_is_read_to_its_end_whatever_its_header_claims(claim, caplog):
    raw, size = written("a.wav"), struct.pack("<I", claim)
    assert np.array_equal(read(raw[:4] + size + raw[8:40] + size + raw[44:]), SPEECH)
    assert not caplog.text


def test_a_chunk_after_the_samples_is_not_speech():
    assert np.array_equal(read(written("a.wav") + b"LIST\4\0\0\0INFO"), SPEECH)


def test_a_flac_file_of_unknown_length_whole_and_in_segments():
    raw = written("a.flac")
    raw = raw[:22] + bytes(20) + raw[42:]
    assert np.array_equal(read(raw), SPEECH)
    assert np.array_equal(read(raw, "x", 1, 2), SPEECH[RATE : 2 * RATE])


def test_a_recording_in_an_archive_costs_only_its_own_length():
    with open("wav.ark", "wb") as file:
        file.write(b"a " + written("a.wav") + b"b " + written("a.wav"))
        file.truncate(200 << 20)
    tracemalloc.start()
    found = read_audio(Clip("a", "wav.ark:2")).samples
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(found, SPEECH) and peak < 20 << 20


@pytest.mark.parametrize("name", ["a.mp3", "a.ogg"])
def test_joined_files_are_read_whole(name):
    joined = written(name) + written(name)
    assert len(read(joined)) == pytest.approx(2 * len(SPEECH), rel=0.05)
    assert len(read(written(name) + b"TAG" + bytes(125))) == len(SPEECH)


@pytest.mark.parametrize(
    "name, codec", [("a.m4a", "aac"), ("a.aac", "aac"), ("a.webm", "libopus"), ("a.mkv", "aac")]
)
def test_what_phones_and_browsers_record(name, codec):
    samples, rate, (seconds, *_) = read_audio(encoded(name, codec))
    assert rate == 48000 and seconds == pytest.approx(len(SPEECH) / RATE, abs=0.06)
    assert samples.std() == pytest.approx(SPEECH.std(), rel=0.1)


def test_a_playlist_opens_no_other_file_and_no_url():
    encoded("a.aac", "aac")
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        for target in ("a.aac", f"http://127.0.0.1:{server.getsockname()[1]}/a.aac"):
            for name, playlist in {
                "a.m3u8": f"#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXTINF:3,\n{target}\n",
                "b.mp4": f"ffconcat version 1.0\nfile '{target}'\n",
            }.items():
                with pytest.raises(Unusable, match="not audio"):
                    read(playlist.encode(), name)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_sound_that_starts_late_or_has_a_hole_keeps_a_players_times():
    with av.open("a.mkv", "w") as container:
        picture = container.add_stream("mpeg4", 5, width=32, height=32)
        sound = container.add_stream("pcm_s16le", RATE, layout="mono")
        container.mux([*picture.encode(av.VideoFrame(32, 32, "yuv420p")), *picture.encode(None)])
        for second in (2, 6):
            frame = av.AudioFrame.from_ndarray(SPEECH[None, :RATE], "s16", "mono")
            frame.sample_rate, frame.pts = RATE, second * RATE
            container.mux(sound.encode(frame))
    samples = read_audio(Clip("a", "a.mkv")).samples.reshape(7, RATE)
    assert np.array_equal(samples[[2, 6]], [SPEECH[:RATE]] * 2) and not samples[3:6].any()


def test_a_damaged_rate_is_refused_and_an_odd_one_is_cheap():
    raw = written("a.wav")
    with pytest.raises(Unusable, match="header is damaged"):
        read(raw[:27] + b"\x40" + raw[28:])
    tracemalloc.start()
    assert len(resampled(np.ones(700_001, "f4"), 700_001, 16000)) == pytest.approx(16000, abs=1)
    assert tracemalloc.get_traced_memory()[1] < 300 << 20
    tracemalloc.stop()


def test_a_segment_of_a_file_that_cannot_be_entered_midway():
    raw = written("a.wav", subtype="GSM610")
    assert np.array_equal(read(raw, "x", 1, 2), read(raw)[RATE : 2 * RATE])


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.nist", "a.aiff", "a.au", "a.w64"])
def test_segments_in_any_order_start_at_their_very_sample(name):
    written(name)
    for first in (30_001, 7, 0, 50_000):
        found = read_audio(Clip("a", name, first / RATE, (first + 9000) / RATE)).samples
        assert np.array_equal(found, SPEECH[first : first + 9000])


@pytest.mark.parametrize("rate", [22050, 44100, 48000])
def test_resampling_keeps_the_time_and_level_of_a_high_tone(rate):
    def tone(rate):
        return np.sin(2 * np.pi * 7400 * np.arange(rate) / rate).astype("f4")

    np.testing.assert_allclose(
        resampled(tone(rate), rate, 16000)[99:-99], tone(16000)[99:-99], atol=0.01
    )


def test_reading_starts_no_thread_that_a_fork_would_hang_on():
    written("a.flac")
    gc.disable()
    before = len(os.listdir("/proc/self/task"))
    resampled(read_audio(Clip("a", "a.flac")).samples, RATE, 16000)
    after = len(os.listdir("/proc/self/task"))
    gc.enable()
    assert after <= before
