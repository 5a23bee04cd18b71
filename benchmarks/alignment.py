"""Phone onsets against TIMIT's, and time and memory, beside steps/align_fmllr.sh.

python benchmarks/alignment.py egs/librispeech <timit-dir> [onsets|speed|long ...]

The recipe has been run. <timit-dir> has a folder for each speaker with .wav, .txt and .phn files,
as TIMIT and the sample of it that NLTK distributes do. It needs Kaldi and sox.
"""

import os
import re
import resource
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import kaldialign
import numpy as np
import soundfile
from timit import true_onsets

from kaldi_mllr.evaluation.scoring import markdown_table

TIMIT = Path(sys.argv[2]).resolve()
os.chdir(sys.argv[1])
WORK = Path("exp/alignment_benchmark")


def run(command):
    """Its seconds on the clock and of CPU."""
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(
        ["bash", "-ec", f". ./path.sh; {command}"], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, sum(after[:2]) - sum(before[:2])


def timit_folder(name, speed, by_speaker):
    """As a Kaldi data folder. Returns each utterance's file of phones."""
    data, tables, phones = WORK / name, defaultdict(list), {}
    data.mkdir(parents=True)
    for wav in sorted(TIMIT.glob("*/*.wav")):
        key = f"{wav.parent.name}-{wav.stem}"
        soundfile.write(copy := data / f"{key}.wav", *soundfile.read(wav))
        words = re.findall("[A-Z']+", wav.with_suffix(".txt").read_text().upper())
        tables["wav.scp"].append(f"{key} sox -R {copy} -t wav - speed {speed} |")
        tables["text"].append(" ".join([key, *words]))
        tables["utt2spk"].append(f"{key} {wav.parent.name if by_speaker else key}")
        phones[key] = wav.with_suffix(".phn")
    for file, lines in tables.items():
        (data / file).write_text("".join(f"{line}\n" for line in sorted(lines)))
    run(f"utils/utt2spk_to_spk2utt.pl {data}/utt2spk >{data}/spk2utt")
    return phones


def with_ours(data):
    return run(
        f"/usr/bin/time -f %M -o {WORK}/peak kaldi-mllr align exp/tri3 {data} data/lang {data}.ours"
    )


def with_kaldi(data):
    return run(
        f"steps/make_mfcc.sh --nj 2 {data}; steps/compute_cmvn_stats.sh {data}; "
        f"steps/align_fmllr.sh --nj 2 {data} data/lang exp/tri3 {data}.kaldi"
    )


def scored(ctm, references, speed):
    """The mean error in ms of the onsets of phones that both sides have, and the sentences."""
    found, errors = defaultdict(list), []
    for key, _, start, _, phone in map(str.split, ctm.read_text().splitlines()):
        found[key].append((phone.partition("_")[0], float(start) * speed))
    for key, own in found.items():
        sides = [true_onsets(references[key]), own]
        for pair in kaldialign.align(*([phone for phone, _ in side] for side in sides), ""):
            times = [side.pop(0)[1] for side, phone in zip(sides, pair, strict=True) if phone]
            errors += [abs(times[0] - times[1])] if pair[0] == pair[1] and times[0] else []
    return [f"{1000 * np.mean(errors):.1f}", len(found)]


def onsets():
    rows = []
    for speed, by_speaker in ((1, True), (1, False), (1.3, True), (1.3, False)):
        data = WORK / f"timit_{speed}_{by_speaker}"
        references = timit_folder(data.name, speed, by_speaker)
        with_ours(data)
        with_kaldi(data)
        run(
            f"gunzip -c {data}.kaldi/ali.*.gz | ali-to-phones --ctm-output exp/tri3/final.mdl "
            f"ark:- - "
            f"| utils/int2sym.pl -f 5 data/lang/phones.txt >{data}.kaldi/phones.ctm"
        )
        name = ("as recorded", "30% faster")[speed > 1] + (", each sentence alone", ", by speaker")[
            by_speaker
        ]
        sides = (
            scored(Path(f"{data}.{side}/phones.ctm"), references, speed)
            for side in ("kaldi", "ours")
        )
        rows.append([name, *next(sides), *next(sides)])
    return ["speech", "Kaldi's error (ms)", "Kaldi aligned", "our error (ms)", "we aligned"], rows


def speed():
    """Medians of five runs, the two sides in turn."""
    timit_folder("timit", 1, by_speaker=True)
    run(f"mkdir {WORK}/test; cp data/test/{{wav.scp,text,utt2spk,spk2utt}} {WORK}/test")
    rows = []
    for name, label in (("timit", "the TIMIT folder"), ("test", "the recipe's test set")):
        # Each on a new copy: Kaldi leaves features in the folder, and we would use them.
        copies = (shutil.copytree(WORK / name, WORK / f"{name}_{n}") for n in range(5))
        runs = [(with_ours(data), with_kaldi(data)) for data in copies]
        (ours, our_cpu), (kaldis, kaldi_cpu) = np.median(runs, axis=0)
        ratios = (f"{ratio:.2f}" for ratio in (ours / kaldis, our_cpu / kaldi_cpu))
        rows.append([label, f"{kaldis:.1f}", f"{ours:.1f}", *ratios])
    return ["from audio", "Kaldi's seconds", "our seconds", "time ÷ Kaldi's", "CPU ÷ Kaldi's"], rows


def long():
    """One reader's training utterances, joined and repeated."""
    sources = (line.split() for line in Path("data/train/wav.scp").read_text().splitlines()[:40])
    text = dict(line.split(maxsplit=1) for line in Path("data/train/text").read_text().splitlines())
    parts, rows = [(soundfile.read(f[-2], dtype="int16")[0], text[f[0]]) for f in sources], []
    for minutes in (5, 30):
        count = np.cumsum([len(samples) for samples, _ in parts * 20]).searchsorted(
            minutes * 60 * 16000
        )
        samples, lines = zip(*(parts * 20)[: count + 1], strict=True)
        soundfile.write(path := WORK / f"{minutes}.wav", np.concatenate(samples), 16000)
        path.with_suffix(".txt").write_text("\n".join(lines))
        cpu = with_ours(path)[1]
        rows.append([minutes, f"{cpu:.0f}", int((WORK / "peak").read_text()) // 1024])
    return ["minutes in one recording", "CPU seconds", "peak MB"], rows


shutil.rmtree(WORK, ignore_errors=True)
WORK.mkdir()
TITLES = {
    "onsets": "Phone onsets",
    "speed": "Aligning a corpus",
    "long": "Aligning a long recording",
}
for name in sys.argv[3:] or TITLES:
    print(f"## {TITLES[name]}\n\n{markdown_table(*globals()[name]())}\n", flush=True)
