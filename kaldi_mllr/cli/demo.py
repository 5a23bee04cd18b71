import importlib.util
import json
import logging
import os
import shutil
from pathlib import Path

from ..audio.recognise.decoder import DecoderOptions
from ..base.out_dir import OutDir, holds_others
from ..errors import KaldiMllrError
from ..evaluate.scoring import format_table
from ..kaldi.folders.data_dir import write_speakers
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.reader import FolderReader
from ..kaldi.matrix import write_array
from ..kaldi.posteriors import write_post
from ..kaldi.tables import table_writer
from ..kaldi.text import read_keyed, read_lists, write_lines
from . import adapt, align, decode, enrol, evaluate, make_graph, report
from .command import command

SAMPLE = Path(__file__).resolve().parents[1] / "sample"
_MARK = "SYNTHETIC"
# Beside the commands' own folders.
_MADE = ("tables/*", "enrolment/*", "sentences.txt", "result.json", "report.html")


def copy_sample(folder: Path) -> None:
    for source in sorted(SAMPLE.rglob("*"), key=lambda path: path.name != _MARK):
        if source.is_file():
            target = folder / source.relative_to(SAMPLE)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)


def _write_tables(folder: Path) -> None:
    """The enrolment speech, as ``est`` takes it."""
    order, used = "data/test/adapt_order", {}
    folder.mkdir(exist_ok=True)
    with (
        FolderReader(ExpDir("exp/tri1"), "data/test", "exp/tri1_ali_test", None, order) as speakers,
        table_writer(f"ark,scp:{folder}/feats.ark,{folder}/feats.scp", write_array) as put_features,
        table_writer(f"ark:{folder}/post.ark", write_post) as put_posteriors,
    ):
        for speaker in speakers:
            used[speaker.key] = " ".join(utterance.key for utterance in speaker.utterances)
            for utterance in speaker.utterances:
                put_features(utterance.key, utterance.features)
                put_posteriors(utterance.key, utterance.posteriors)
    write_lines(folder / "spk2utt", used)


def _write_enrolment(folder: Path) -> None:
    """A data folder of each speaker's first ten utterances, which are not among the recordings."""
    speakers = {name: keys[:10] for name, keys in read_lists("data/test/spk2utt").items()}
    folder.mkdir(exist_ok=True)
    write_speakers(folder, speakers)
    for name in ("feats.scp", "text"):
        table = read_keyed(f"data/test/{name}")
        write_lines(folder / name, {key: table[key] for keys in speakers.values() for key in keys})


def _from_recordings(name: str) -> None:
    """The tutorial's way: make a graph, enrol, decode and align."""
    Path("sentences.txt").write_text(
        "".join(f"{words.lower()}\n" for words in read_keyed("data/train/text").values())
    )
    make_graph.run("make-graph", ["exp/tri1", "lexicon.txt", "sentences.txt", "graph"])
    _write_enrolment(Path("enrolment"))
    enrol.run("enrol", ["exp/tri1", "enrolment", "lexicon.txt", "voices"])
    decode.run("decode", ["--enrolled=voices", "exp/tri1", "recordings", "graph", "decoded"])
    decode.run("decode", ["exp/tri1", "recordings", "graph", "decoded_alone"])
    align.run("align", ["exp/tri1", "recordings", "lexicon.txt", "aligned"])
    before, after = read_keyed("decoded_alone/unadapted.txt"), read_keyed("decoded/text")
    print("\nThe words found in eight recordings, after enrolling on ten others of each voice:\n")
    for key, words in after.items():
        print(
            f"{key}  {words}"
            + (f"\n  (unadapted: {before[key] or 'nothing'})" if before[key] != words else "")
        )
    print(f"\nTheir times: {os.path.join(name, 'decoded/words.ctm')}")
    grid = os.path.join(name, "aligned/textgrids", f"{min(after)}.TextGrid")
    print(f"A TextGrid from a transcript: {grid}")


def _compare_methods(name: str) -> None:
    folders = ["exp/tri1", "data/test"]
    enrolment = ["exp/tri1_ali_test", "exp/tri1_adapted", "--spk2utt=data/test/adapt_order"]
    adapt.run("adapt", [*folders, *enrolment])
    options = evaluate.EvaluateOptions(ali_dir="exp/tri1_ali_test", amounts="1,3,10")
    iterative = "structured iterations=3 label=iterative"
    methods = ['full label="Kaldi\'s MLLR"', "mdl-average", "wpc", "fuzzy", iterative, "auto"]
    result = evaluate.evaluate("exp/tri1", "data/test", methods, options, DecoderOptions())
    result["title"] = "Demo on synthetic speech"
    Path("result.json").write_text(json.dumps(result))
    print(f"\nWord error rates (%) on synthetic speech:\n\n{format_table(result['rows'])}\n")
    print("auto is our default method, and the four before it are the papers'.")
    print("A method does nothing until it has enough speech: ten seconds for Kaldi's MLLR.\n")
    print(f"Kaldi's files: {os.path.join(name, 'exp/tri1_adapted')}")
    if importlib.util.find_spec("matplotlib"):
        report.run("report", ["result.json", "report.html"])
        print(f"Report: {os.path.join(name, 'report.html')}")
    else:
        print('For a report as well, install the "report" extra.')


@command("[<out-dir>]", "kaldi-mllr demo")
def run(out_dir: str = "demo") -> None:
    """Adapt, decode and align a small sample of synthetic speech, with no Kaldi.

    <out-dir>, by default demo, gets the sample as a recipe's folders, as tables and as recordings.
    It also gets their words and TextGrids, the adapted files and a report. The examples in the docs
    run from there.
    """
    here = os.getcwd()
    # Before any file is written.
    importlib.import_module("kaldifst")
    logger = logging.getLogger("kaldi_mllr")
    if logger.level == logging.INFO:
        # Only under --verbose: the commands' own lines would bury the results.
        logger.setLevel(logging.ERROR)
    if holds_others(Path(out_dir), _MARK):
        raise KaldiMllrError(f"{out_dir} holds other files.\nGive a new or empty folder.")
    sample = [path.relative_to(SAMPLE).as_posix() for path in SAMPLE.rglob("*")]
    with OutDir(Path(out_dir).absolute()) as out, out.rewriting(*sample, *_MADE):
        copy_sample(Path(out_dir))
        print(
            "The speech is synthetic: digits from espeak-ng, a model of low voices, four high ones."
        )
        # As in any recipe, the paths in the .scp files start at the recipe's folder.
        os.chdir(out_dir)
        try:
            _write_tables(Path("tables"))
            _compare_methods(out_dir)
            _from_recordings(out_dir)
        finally:
            os.chdir(here)
