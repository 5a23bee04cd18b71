"""Phone onsets against TIMIT's, and time and memory, beside Kaldi and another aligner.

python benchmarks/alignment.py egs/librispeech <timit-dir> [onsets|mfa|speed|long ...]

The recipe has been run. <timit-dir> has a folder for each speaker with .wav, .txt and .phn files,
as TIMIT and the sample of it that NLTK distributes do. It needs Kaldi and sox, and for the table
"mfa" the Montreal Forced Aligner: MFA_BIN is the folder of its command. That table takes
<timit-dir>/lexicon.txt, if there is one, since the recipe's lacks many of TIMIT's words.
"""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
import time
import zipfile
from collections import defaultdict
from pathlib import Path

import kaldialign
import numpy as np
import soundfile
from timit import as_corpus, true_onsets

from kaldi_mllr.audio.results.textgrid import parse_textgrid
from kaldi_mllr.evaluate.scoring import markdown_table
from kaldi_mllr.kaldi.front_end import read_mfcc_config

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
    return run(f"kaldi-mllr align exp/tri3 {data} data/lang {data}.ours")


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


def measured(command):
    """Its CPU seconds, and the peak MB of its largest process."""
    cpu = run(f"/usr/bin/time -f %M -o {WORK}/peak {command}")[1]
    return cpu, int((WORK / "peak").read_text()) // 1024


def mfa_model(path):
    """exp/tri3 as the Montreal Forced Aligner's zip, which wants its own names for silence."""
    table = re.sub(
        "(?m)^(SIL|SPN)", lambda m: m[1].lower(), Path("exp/tri3/phones.txt").read_text()
    )
    phones = sorted({*re.findall("(?m)^([A-Z]+)_B", table)})
    mfcc = read_mfcc_config("conf/mfcc.conf")
    features = {"type": "mfcc", "dither": mfcc["dither"], "use_energy": mfcc["use-energy"]}
    features |= {"high_frequency": mfcc["high-freq"], "energy_floor": 0, "snip_edges": True}
    features |= {"uses_cmvn": True, "uses_splices": True, "uses_speaker_adaptation": True}
    meta = {"version": "3.3.0", "architecture": "gmm-hmm", "phones": phones, "features": features}
    meta |= {"optional_silence_phone": "sil", "oov_phone": "spn", "position_dependent_phones": True}
    with zipfile.ZipFile(path, "w") as archive:
        for name in ("final.mdl", "final.alimdl", "tree", "final.mat"):
            archive.write(f"exp/tri3/{name}", f"{path.stem}/{name.replace('final.mat', 'lda.mat')}")
        archive.writestr(f"{path.stem}/phones.txt", table)
        archive.writestr(f"{path.stem}/meta.json", json.dumps(meta))


def mfa():
    """The same model, lexicon and folder, on one core. Medians of five runs, the sides in turn."""
    as_corpus(TIMIT, data := WORK / "corpus")
    references = {f"{p.parent.name}-{p.stem}": p for p in TIMIT.glob("*/*.phn")}
    mfa_model(model := WORK / "tri3.zip")
    said = {word for path in data.glob("*/*.lab") for word in path.read_text().split()}
    sources = (TIMIT / "lexicon.txt", Path("data/local/dict/lexicon.txt"))
    lines = map(str.split, next(filter(Path.exists, sources)).read_text().splitlines())
    entries = (f"{word.lower()}\t{' '.join(phones)}\n" for word, *phones in lines if word in said)
    (lexicon := WORK / "lexicon.dict").write_text("".join(entries))
    theirs = f"env PATH={os.environ['MFA_BIN']}:$PATH MFA_ROOT_DIR={WORK.resolve()}/mfa mfa align"
    ours = f"kaldi-mllr align --num-threads=1 --textgrid-style=mfa {model} {data} {lexicon}"
    commands = {
        "Montreal Forced Aligner": f"{theirs} --clean --no_use_mp -j 1 {data} {lexicon} {model}",
        "ours, `--boundaries=posterior`": f"{ours} --boundaries=posterior",
        "ours": ours,
    }
    runs = [
        [measured(f"{c} {WORK}/out{n}") for n, c in enumerate(commands.values())] for _ in range(5)
    ]
    costs, rows = np.median(runs, axis=0), []
    for number, (name, (cpu, peak)) in enumerate(zip(commands, costs, strict=True)):
        with open(ctm := WORK / f"{number}.ctm", "w") as file:
            for path in (WORK / f"out{number}").rglob("*.TextGrid"):
                (tier,) = (t for t in parse_textgrid(path.read_text()) if t.name == "phones")
                for label, start, end in tier.intervals:
                    print(path.stem, 1, start, end - start, label.upper() or "SIL", file=file)
        rows.append([name, *scored(ctm, references, 1), f"{cpu / costs[0, 0]:.2f}", f"{peak:.0f}"])
    return ["aligner", "error (ms)", "sentences aligned", "CPU ÷ the first's", "peak MB"], rows


def long():
    """TIMIT's sentences, joined and repeated."""
    as_corpus(TIMIT, data := WORK / "sentences")
    files, rows = sorted(data.glob("*/*.wav")), []
    parts = [
        (soundfile.read(f, dtype="int16")[0], f.with_suffix(".lab").read_text()) for f in files
    ]
    for minutes in (5, 59):
        count = np.cumsum([len(x) for x, _ in parts * 99]).searchsorted(minutes * 60 * 16000)
        samples, lines = zip(*(parts * 99)[: count + 1], strict=True)
        soundfile.write(path := WORK / f"{minutes}.wav", np.concatenate(samples), 16000)
        path.with_suffix(".txt").write_text("\n".join(lines))
        for kind in ("posterior", "refined"):
            command = f"kaldi-mllr align --boundaries={kind} exp/tri3 {path} data/lang {path}.out"
            cpu, peak = measured(command)
            rows.append([minutes, kind, f"{cpu:.0f}", peak])
    return ["minutes in one recording", "boundaries", "CPU seconds", "peak MB"], rows


shutil.rmtree(WORK, ignore_errors=True)
WORK.mkdir()
TITLES = {
    "onsets": "Phone onsets",
    "mfa": "Beside the Montreal Forced Aligner",
    "speed": "Aligning a corpus",
    "long": "Aligning a long recording",
}
for name in sys.argv[3:] or TITLES:
    print(f"## {TITLES[name]}\n\n{markdown_table(*globals()[name]())}\n", flush=True)
