"""Word error rates in the uses that the recipes do not measure.

python benchmarks/uses.py <egs-dir> [chapters|large|unlabelled|online|population ...]

The recipes have been run. The table "large" needs the largest model of model_size.py.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import logging
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import soundfile

import kaldi_mllr as km
from kaldi_mllr.base.word_errors import score
from kaldi_mllr.evaluate.scoring import markdown_table
from kaldi_mllr.evaluate.significance import ratio_interval
from kaldi_mllr.kaldi.text import read_lists

EGS = Path(sys.argv[1]).resolve()
OURS = "local/decode_mllr.sh"
COMPARED = ["seconds", "Kaldi's WER", "our WER", "ours ÷ Kaldi's errors", "95% from", "95% to"]


def run(command):
    start = ". ./path.sh; nj=2 decode_cmd=run.pl; . ../common/measure.sh"
    done = subprocess.run(["bash", "-ec", f"{start}; {command}"], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command}\n{(done.stdout + done.stderr)[-2000:]}")


def write_data(name, speaker_of, audio=None, text=None):
    """A data folder of the utterances in ``speaker_of``, by default from the recipe's test set."""
    shutil.rmtree(data := Path("data", name), ignore_errors=True)
    data.mkdir()
    tables = {
        "wav.scp": audio or read_lists("data/test/wav.scp"),
        "text": text or read_lists("data/test/text"),
        "utt2spk": {key: [speaker] for key, speaker in speaker_of.items()},
    }
    for file, table in tables.items():
        lines = (f"{key} {' '.join(table[key])}\n" for key in sorted(speaker_of))
        (data / file).write_text("".join(lines))
    run(f"utils/utt2spk_to_spk2utt.pl {data}/utt2spk >{data}/spk2utt")
    run(f"steps/make_mfcc.sh --nj 2 {data}; steps/compute_cmvn_stats.sh {data}")
    return data


def speakers_in(data, speakers=slice(None), utterances=slice(None)):
    """Each utterance's speaker."""
    chosen = list(read_lists(f"{data}/spk2utt").items())[speakers]
    return {key: speaker for speaker, keys in chosen for key in keys[utterances]}


def seconds_in(data):
    return sum(int(frames) for (frames,) in read_lists(data / "utt2num_frames").values()) / 100


def errors_of(hypotheses, data):
    """Each speaker's."""
    text = read_lists(data / "text")
    scores = (
        score((text[key] for key in keys), (hypotheses.get(key, []) for key in keys))
        for keys in read_lists(data / "spk2utt").values()
    )
    return np.array([sum(speaker["errors"]) for speaker in scores])


def rate(errors, data):
    return f"{100 * errors.sum() / sum(map(len, read_lists(data / 'text').values())):.2f}"


def measure(name, model, data, script):
    """Each speaker's errors at the best LM weight and insertion penalty."""
    run(f"measure {name} {model} {data} {script}")
    folder = Path(model, f"decode_{data.name}_{name}")
    return errors_of(read_lists(folder / "best_words"), data)


def compared(model, data):
    kaldis = measure("fmllr", model, data, "steps/decode_fmllr.sh")
    ours = measure("mllr", model, data, OURS)
    ratios = (ours.sum() / kaldis.sum(), *ratio_interval(ours, kaldis))
    rates = [rate(errors, data) for errors in (kaldis, ours)]
    return [f"{seconds_in(data) / len(ours):.0f}", *rates, *(f"{ratio:.2f}" for ratio in ratios)]


def chapters():
    """The whole first chapter of every fifth reader."""
    os.chdir(EGS / "librispeech")
    commands, speaker_of, audio, text = read_lists("data/test/wav.scp"), {}, {}, {}
    for first, reader in speakers_in("data/test", slice(None, None, 5), slice(1)).items():
        *program, path, _ = commands[first]
        (transcripts,) = Path(path).parent.glob("*.trans.txt")
        for name, words in read_lists(transcripts).items():
            key = f"{reader}-{name.partition('-')[2]}"
            speaker_of[key], text[key] = reader, words
            audio[key] = [*program, f"{transcripts.parent / name}.flac", "|"]
    data = write_data("chapters", speaker_of, audio, text)
    return ["task", *COMPARED], [["LibriSpeech, eight chapters", *compared("exp/tri3", data)]]


def large():
    os.chdir(EGS / "librispeech")
    model = Path("exp/model_size/150000")
    run(f"ln -sfn ../../tri3/graph {model}/graph")
    data = write_data("eight", speakers_in("data/test", slice(None, None, 5)))
    return ["task", *COMPARED], [["LibriSpeech, eight readers", *compared(model, data)]]


def unlabelled():
    """Each utterance is its own speaker. Kaldi's basis fMLLR is made for that case."""
    rows = []
    for task, recipe, model, source, speakers, utterances in [
        ("LibriSpeech", "librispeech", "exp/tri3", "data/test", slice(None, None, 5), slice(None)),
        ("women", "an4", "exp/tri1", "data/scored", slice(None), slice(None)),
        ("accents", "fsdd", "exp/tri1", "data/scored", slice(None), slice(None, None, 5)),
    ]:
        os.chdir(EGS / recipe)
        speaker_of = speakers_in(source, speakers, utterances)
        labelled = write_data("labelled", speaker_of)
        single = write_data("single", {key: key for key in speaker_of})
        errors = [
            measure("basis", model, single, "steps/decode_basis_fmllr.sh"),
            measure("found", model, single, f"{OURS} --find-speakers true"),
            measure("mllr", model, labelled, OURS),
        ]
        groups = read_lists(f"{model}/decode_single_found/grouped/spk2utt")
        rows.append([task, len(errors[-1]), len(groups), *(rate(e, labelled) for e in errors)])
    head = ["task", "speakers", "groups found", "WER of Kaldi's basis fMLLR"]
    return [*head, "WER with `--find-speakers`", "our WER with speaker labels"], rows


def one_at_a_time(model, data, num_enrolled):
    """Each speaker's errors, and the CPU time as a share of the speech's length."""
    audio = {
        key: next(word for word in words if word.endswith((".wav", ".flac")))
        for key, words in read_lists("data/test/wav.scp").items()
    }
    text, hypotheses, start = read_lists("data/test/text"), {}, time.process_time()
    for name, keys in read_lists(data / "spk2utt").items():
        speaker = km.EnrolledSpeaker(model, f"{model}/graph", "data/lang")
        if num_enrolled:
            given = read_lists("data/test/adapt_order")[name][:num_enrolled]
            speaker.enrol([audio[key] for key in given], [" ".join(text[key]) for key in given])
        hypotheses |= {key: speaker.decode(audio[key]).text.split() for key in keys}
    seconds = sum(soundfile.info(audio[key]).duration for key in hypotheses)
    share = (time.process_time() - start) / seconds
    return [rate(errors_of(hypotheses, data), data), f"{share:.2f}"]


def online():
    rows = []
    for task, recipe, amounts in [("accents", "fsdd", (10, 50)), ("women", "an4", (2, 5))]:
        os.chdir(EGS / recipe)
        rows += [[task, n, *one_at_a_time("exp/tri1", Path("data/scored"), n)] for n in amounts]
    os.chdir(EGS / "librispeech")
    data = write_data("eight", speakers_in("data/test", slice(None, None, 5)))
    rows.append(["LibriSpeech, eight readers", 0, *one_at_a_time("exp/tri3", data, 0)])
    return ["task", "utterances enrolled on", "WER", "CPU time ÷ the speech's length"], rows


def population():
    """Adapted on every second speaker's transcribed speech, and tested on the other speakers."""
    rows = []
    for task, recipe in [("children", "speechocean762"), ("women", "an4")]:
        os.chdir(EGS / recipe)
        train = write_data("half_a", speakers_in("data/test", slice(0, None, 2)))
        test = write_data("half_b", speakers_in("data/test", slice(1, None, 2)))
        run(f"local/adapt_corpus_mllr.sh --nj 2 {train} data/lang exp/tri1 exp/tri1_population")
        run("ln -sfn ../tri1/graph exp/tri1_population/graph")
        models = ("exp/tri1", "exp/tri1_population")
        rates = [rate(measure("plain", m, test, "steps/decode.sh"), test) for m in models]
        minutes = f"{seconds_in(train) / 60:.0f}"
        rows.append([task, len(read_lists(train / "spk2utt")), minutes, *rates])
    return ["task", "speakers adapted on", "minutes", "WER before", "WER after"], rows


TABLES = {
    "chapters": ("Whole chapters", chapters),
    "large": ("150,000 Gaussians", large),
    "unlabelled": ("Without speaker labels", unlabelled),
    "online": ("One utterance at a time", online),
    "population": ("A whole population", population),
}
logging.disable(logging.WARNING)
for title, table in (TABLES[name] for name in sys.argv[2:] or TABLES):
    print(f"## {title}\n\n{markdown_table(*table())}\n", flush=True)
