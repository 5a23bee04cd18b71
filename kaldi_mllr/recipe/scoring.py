"""The words of a decoding folder's best paths, and their error rates."""

import logging
import os
import shlex
from collections.abc import Collection, Iterable
from pathlib import Path

from ..base.word_errors import unscorable
from ..errors import KaldiMllrError, counted
from ..gmm.model import Model
from ..kaldi.checks import check_alignments
from ..kaldi.files import FileName, plain
from ..kaldi.job_tables import existing, job_files
from ..kaldi.stream import decode
from ..kaldi.text import read_lists, read_symbols, write_lines
from . import programs
from .jobs import run_shell

log = logging.getLogger(__name__)
Words = dict[str, list[str]]
# What Kaldi's scoring scripts make of lattices.
SCORES = ("[cw]er_*", "scoring/**/*", "scoring_kaldi/**/*", "score_[0-9]*/**/*")
LATTICES = ("lat.*.gz", *SCORES)
WORDS = ("first_pass.txt", "baseline.txt", "reference.txt", "unadapted.txt")


def _best_paths(folder: FileName, outputs: str, acwt: float = 1) -> str:
    """A command whose output is read."""
    existing(folder, "lat.1.gz", "Give a folder that a decoding script has finished.")
    files = shlex.join(map(plain, job_files(folder, "lat.{}.gz")))
    best = f"lattice-best-path --acoustic-scale={acwt} ark:- {outputs}"
    return f"gunzip -c {files} | {best} 2>/dev/null |"


def check_lattices(folder: str, model: Model) -> None:
    alignments = "ark:" + _best_paths(folder, "ark:/dev/null ark:-")
    check_alignments(alignments, model, f"the lattices of {folder}")


def baseline_words(folder: str, acwt: float, keys: Collection[str]) -> Words:
    if Path(folder).suffix == ".si":
        raise KaldiMllrError(
            f"{folder} is a narrow first pass.\nGive --baseline a folder from steps/decode.sh."
        )
    words = read_lists(_best_paths(folder, "ark,t:-", acwt))
    # A missing utterance counts as errors of the baseline. Kaldi's decoder loses very few.
    if 100 * len(missing := [key for key in keys if key not in words]) > len(keys):
        raise KaldiMllrError(
            f"{folder} has no lattice for {counted(len(missing), 'utterance')}, such as "
            f'"{missing[0]}".\nGive --baseline a decode of this data.'
        )
    return words


def joined_words(files: Iterable[Path]) -> Words:
    return {key: line for file in files for key, line in read_lists(plain(file)).items()}


def write_words(folder: Path, graph: Path, text: Path | None, **tables: Words) -> None:
    """Each table of words' numbers as ``<name>.txt``, with any ``text`` to score them against."""
    symbols = read_symbols(plain(graph / "words.txt"))
    spelling = {str(number): word for word, number in symbols.items()}
    for name, words in tables.items():
        if unknown := {number for line in words.values() for number in line} - spelling.keys():
            raise KaldiMllrError(
                f"{graph / 'words.txt'} has no word number {min(unknown)}.\n"
                "Use the words.txt that the graph and the lattices were made with."
            )
        if words:
            lines = {key: " ".join(map(spelling.__getitem__, line)) for key, line in words.items()}
            write_lines(folder / f"{name}.txt", lines)
    if text and text.exists():
        if problem := unscorable(references := read_lists(plain(text)), symbols):
            log.warning("no error rate is given for %s: %s", text, problem)
        else:
            write_lines(folder / "reference.txt", {k: " ".join(w) for k, w in references.items()})


def print_rates(folder: Path) -> None:
    if not (reference := folder / "reference.txt").exists():
        return
    for name, what in (("baseline", "unadapted"), ("adapted", "adapted")):
        if (words := folder / f"{name}.txt").exists():
            flags = ("--print-args=false", "--text", "--mode=all")
            said = programs.output_of("compute-wer", *flags, f"ark:{reference}", f"ark:{words}")
            print(f"best path, {what}:", decode(said).partition("\n")[0], flush=True)
    if not (folder / "baseline.txt").exists():
        log.info("To compare with no adaptation, give --baseline a folder from steps/decode.sh.")


def call_score_script(options: list[str], data: Path, graph: Path, folder: Path) -> None:
    if not os.access("local/score.sh", os.X_OK):
        log.info("There is no local/score.sh. The lattices are in %s.", folder)
    elif run_shell("local/score.sh", *options, data, graph, folder):
        raise KaldiMllrError(
            f"local/score.sh failed on {folder}.\nMend it, and score again with --stage 5."
        )
