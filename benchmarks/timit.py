"""TIMIT's verified phones, as the nearest in CMUdict."""

import re

import soundfile

from kaldi_mllr.audio.results.textgrid import textgrid
from kaldi_mllr.audio.results.transcript import Interval, Transcript

# TIMIT's finer phones, as the nearest in CMUdict. A closure stands for its stop.
NEAREST = {
    "AH": "ax ax-h ix", "ER": "axr", "UW": "ux", "L": "el", "M": "em", "N": "en nx", "NG": "eng",
    "HH": "hv", "T": "dx tcl", "SIL": "pau epi h#", "B": "bcl", "D": "dcl", "G": "gcl", "K": "kcl",
    "P": "pcl",
}  # fmt: skip
FOLDED = {fine: phone for phone, group in NEAREST.items() for fine in group.split()}
BURSTS = {"tcl": ("t", "ch"), "dcl": ("d", "jh")}


def true_onsets(path):
    onsets, previous = [], ""
    for start, _, label in map(str.split, path.read_text().splitlines()):
        phone = FOLDED.get(label, label.upper())
        if previous.endswith("cl") and label in BURSTS.get(previous, previous[:1]):
            onsets[-1] = (phone, onsets[-1][1])
        elif label != "q":
            onsets.append((phone, int(start) / 16000))
        previous = label
    return onsets


def as_corpus(timit, folder):
    """A folder for each speaker, with recordings, words, and TextGrids of the verified phones."""
    for wav in sorted(timit.glob("*/*.wav")):
        (home := folder / wav.parent.name).mkdir(parents=True, exist_ok=True)
        name, (samples, rate) = home / f"{wav.parent.name}-{wav.stem}", soundfile.read(wav)
        soundfile.write(f"{name}.wav", samples, rate)
        words = re.findall("[A-Z']+", wav.with_suffix(".txt").read_text().upper())
        name.with_suffix(".lab").write_text(" ".join(words))
        labels, starts = zip(*true_onsets(wav.with_suffix(".phn")), strict=True)
        phones = list(map(Interval, labels, starts, [*starts[1:], len(samples) / rate]))
        (grids := folder.with_name(f"{folder.name}.verified")).mkdir(exist_ok=True)
        grid = textgrid({"": [Transcript([], phones, len(samples) / rate)]})
        (grids / f"{name.name}.TextGrid").write_bytes(grid)
    return grids
