"""Whether folders belong together, by their files."""

import logging
from collections import Counter
from collections.abc import Container, Mapping
from itertools import islice
from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ...errors import KaldiMllrError, first_few
from ...gmm.model import Model
from ...gmm.training_graph import GraphCompiler
from ..checks import checked_transform
from ..files import FileName, plain
from ..fst import graph_labels
from ..job_tables import existing, read_feature_transforms
from ..matrix import MATRICES, load_matrix
from ..phonetic_tree import read_phonetic_tree
from ..tables import open_table
from ..text import read_lists, read_symbols
from .corpus import Corpus
from .exp_dir import ExpDir
from .pipeline import lda_file

log = logging.getLogger(__name__)
# With more of the words unknown than this share, there is nothing to align.
_MOSTLY_UNKNOWN = 0.9


def checked_phone_names(folder: Path, exp: ExpDir) -> dict[str, int]:
    """The model's phones, by any ``phones.txt`` of its own or of a lang, graph or alignments."""
    if not (path := folder / "phones.txt").exists():
        return exp.phones
    theirs, ours = (
        {name: n for name, n in table.items() if n and not name.startswith("#")}
        for table in (read_symbols(plain(path)), exp.phones)
    )
    known = exp.model.transitions.topology_of
    wrong = [name for name, n in theirs.items() if n not in known or (ours and ours.get(name) != n)]
    if wrong:
        raise KaldiMllrError(
            f"{path} does not number the phones as the model in {exp.name} does: "
            f"{first_few(wrong, 8)}.\nGive the folder that goes with this model."
        )
    return ours or theirs


def graph_compiler(exp: ExpDir) -> GraphCompiler:
    """Making it checks the folder's ``tree`` against its model."""
    tree = existing(exp.path, "tree", "Aligning needs the model's phonetic decision tree.")
    return GraphCompiler(
        exp.model.transitions, read_phonetic_tree(plain(tree)), str(exp.name / "tree")
    )


def check_alignment_folder(folder: Path, exp: ExpDir) -> None:
    checked_phone_names(folder, exp)
    if (tree := folder / "tree").exists():
        try:
            GraphCompiler(exp.model.transitions, read_phonetic_tree(plain(tree)), "")
        except KaldiMllrError as error:
            raise KaldiMllrError(
                f"the alignments in {folder} were made with another tree than the model in "
                f"{exp.name}.\nAlign again with this model, or convert them with convert-ali."
            ) from error


def _check_same_features(folder: Path, exp: ExpDir) -> None:
    """An alignment folder holds its model, and a decoding folder lies in the model's."""
    homes = (home for home in (folder, folder.absolute().parent) if (home / "cmvn_opts").exists())
    if (home := next(homes, None)) is None or not (home / "final.mdl").exists():
        return
    theirs, ours = (
        load_matrix(plain(path)) if path else np.zeros(0)
        for path in map(lda_file, (home, exp.path))
    )
    if theirs.shape != ours.shape or not np.allclose(theirs, ours, atol=1e-4):
        raise KaldiMllrError(
            f"the transforms in {folder} are for other features: its final.mat is not that of "
            f"{exp.name}.\nGive transforms that were estimated with this model, or with one that "
            "shares its final.mat."
        )


def folder_transforms(folder: FileName, exp: ExpDir) -> dict[str, Array]:
    """The fMLLR matrices of a ``--transform-dir``."""
    if Path(folder, "raw_trans.1").exists():
        raise KaldiMllrError(
            f"{folder} holds raw-fMLLR transforms (raw_trans.1), which are not supported.\n"
            "Give a folder from steps/decode_fmllr.sh or steps/align_fmllr.sh."
        )
    transforms = read_feature_transforms(folder)
    _check_same_features(Path(folder), exp)
    if not transforms:
        raise KaldiMllrError(
            f"{Path(folder, 'trans.1')} is empty.\nRun the step that wrote it again."
        )
    return transforms


def check_transform_folder(folder: FileName, exp: ExpDir, spk2utt: Mapping[str, list[str]]) -> None:
    """Kaldi would drop a speaker who has no transform, with a warning in a log."""
    transforms = folder_transforms(folder, exp)
    for speaker in spk2utt:
        checked_transform(transforms.get(speaker), speaker, exp.model.gmms.dim, str(folder))


def refuse_unknown(words: Counter[str], known: Container[str], text: FileName, lexicon: str) -> str:
    """An error if the lexicon has hardly any of the words. Returns a line on those it lacks."""
    unknown = Counter({word: count for word, count in words.items() if word not in known})
    said = f"{unknown.total()} of {words.total()} words in {text} are unknown to {lexicon}: "
    said += first_few([f"{word} ({count})" for word, count in unknown.most_common()], 10)
    if unknown.total() > _MOSTLY_UNKNOWN * words.total():
        raise KaldiMllrError(
            f"{said}.\nGive this language's lexicon, and spell the transcripts as it does; for "
            "Kaldi's programs, case included."
        )
    return said if unknown else ""


def check_vocabulary(text: Path, lang: Path) -> None:
    """Says which words of the transcripts Kaldi would replace by its unknown word."""
    words = Counter(word for line in read_lists(plain(text)).values() for word in line)
    symbols = plain(lang / "words.txt")
    if said := refuse_unknown(words, read_symbols(symbols), text, symbols):
        log.warning("%s", said)


def check_first_features(corpus: Corpus, exp: ExpDir) -> None:
    """For the scripts, which find this out before they start any job."""
    with open_table(f"scp,p:{corpus.table}", MATRICES, places=corpus.places) as table:
        for key, raw in islice(table, 1):
            if raw.size:
                exp.check_width(raw.shape[1], f'{corpus.table}: "{key}" has')


def check_graph(folder: FileName, model: Model) -> int:
    """That ``HCLG.fst`` is whole and belongs to the model. Returns its last word's number."""
    if Path(folder).is_file():
        raise KaldiMllrError(
            f"{folder} is a file.\nGive the graph's folder, which has words.txt too; or, for a "
            "language model, give --lexicon."
        )
    path = existing(
        folder, "HCLG.fst", "Give a graph's folder, as make-graph or utils/mkgraph.sh makes it."
    )
    counted = Path(folder) / "num_pdfs"
    pdfs = counted.read_bytes().strip() if counted.exists() else b"%d" % model.gmms.num_pdfs
    ids = len(model.transitions.log_probs) - 1
    largest, loops, last_word = graph_labels(path)
    # Another model's graph can be in range by chance, but then its self-loops are not this one's.
    if (
        pdfs != b"%d" % model.gmms.num_pdfs
        or largest > ids
        or model.transitions.is_loop[loops].sum() < 0.9 * len(loops)
    ):
        raise KaldiMllrError(
            f"{path} was made for another model: this one has {model.gmms.num_pdfs} pdfs and "
            f"{ids} transition-ids.\nMake the graph again with utils/mkgraph.sh."
        )
    return last_word
