"""A job's training graphs and alignments, by Kaldi's programs."""

import logging
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ..adapt.model import OpenedModel
from ..base.arrays import Array
from ..base.options import OptionGroup, option
from ..base.out_dir import OWN_FOLDER, check_apart
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from ..estimators.utterance import Utterance
from ..kaldi.files import plain
from ..kaldi.folders.checks import check_vocabulary, graph_compiler
from ..kaldi.folders.corpus import Corpus
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.fst import GRAPHS
from ..kaldi.posteriors import POSTERIORS
from ..kaldi.stream import encode
from ..kaldi.text import read_numbers, read_text
from . import adapting
from .jobs import Job, check_files
from .programs import Table, feeding, output_of, run

log = logging.getLogger(__name__)
# Each speaker's utterances, with the feature transform to align them under.
Speech = Collection[tuple[Spool[Utterance], Adaptation | None]]
PROGRAMS = ("compile-train-graphs", "gmm-align-compiled", "fstcopy")
# What the training scripts look for beside the alignments.
MODEL_FILES = (
    *("final.mdl", "tree", "final.alimdl", "final.occs", "final.mat", "full.mat", "splice_opts"),
    *("cmvn_opts", "delta_opts", "phones.txt", "regtree", "regtree.made"),
)
# All that either script may have left in a folder.
OUTPUTS = (
    *MODEL_FILES,
    "ali.*.gz",
    "fsts.*.gz",
    "lat.*.gz",
    "spk2utt",
    "utt2spk",
    "jobs",
    "cmvn.ark",
)
_OTHER_STEPS = ("graph*", "questions.int", "[0-9]*.mdl", "HCLG.fst", "feats.scp", "L.fst")
UNALIGNED = "no alignment; check the transcript, or raise --retry-beam"


@dataclass(frozen=True, kw_only=True)
class ViterbiOptions(OptionGroup):
    """Those of steps/align_fmllr.sh."""

    scale_opts: str = option(
        "--transition-scale=1.0 --self-loop-scale=0.1", "Options for gmm-align-compiled."
    )
    acoustic_scale: float = option(0.1, "The acoustic scale, unless --scale-opts has one.")
    beam: float = option(10.0, "The beam.", minimum=1e-3)
    retry_beam: float = option(40.0, "The beam for an utterance that fails with the first.")
    careful: bool = option(False, "As for gmm-align-compiled.")
    boost_silence: float = option(1.0, "The factor for the likelihood of optional silence.")


def check_inputs(
    data: Path, lang: Path, exp: ExpDir, out: Path, transform_dir: str | None = None
) -> Corpus:
    check_files(data, "text")
    check_files(lang, "L.fst", "words.txt", "oov.int")
    check_apart(out, data, lang, exp.path, transform_dir)
    is_decode = (out / "lat.1.gz").exists() and not (out / "final.mdl").exists()
    for pattern in (*_OTHER_STEPS, *["lat.1.gz"] * is_decode):
        for path in out.glob(pattern):
            raise KaldiMllrError(
                f"{out} holds another step's work, such as {path.name}.\n{OWN_FOLDER}"
            )
    corpus = adapting.checked_corpus(data, lang, exp, transform_dir)
    graph_compiler(exp)
    check_vocabulary(data / "text", lang)
    return corpus


def reusable(stage: int, out: Path, exp: ExpDir, stages: dict[str, tuple[int, str]]) -> list[str]:
    """The parts of the earlier result that --stage keeps. ``stages`` has, for each part, the first
    stage that keeps it and its first file."""
    model = out / "final.mdl"
    is_same = stage > 0 and model.exists() and model.read_bytes() == exp.model_file.read_bytes()
    wanted = {part: file for part, (first, file) in stages.items() if stage >= first}
    parts = [part for part, file in wanted.items() if is_same and (out / file).exists()]
    if parts:
        log.info("--stage %d reuses the %s in %s.", stage, " and the ".join(parts), out)
    if lacking := [part for part in wanted if part not in parts]:
        log.info("%s has no %s of this model, so they are made again.", out, " or ".join(lacking))
    return parts


class KaldiAligner:
    """Aligns one job's utterances. ``keys`` are all of them."""

    def __init__(
        self, job: Job, model: OpenedModel, lang: Path, options: ViterbiOptions, keys: list[str]
    ) -> None:
        self._job, self._model, self._lang, self._options = job, model, lang, options
        self.keys, self.graphs = keys, Table(job.scratch, "fsts", "fstcopy")
        self._scales = [f"--acoustic-scale={options.acoustic_scale}", *options.scale_opts.split()]

    def table(self, name: str) -> Table:
        return Table(self._job.scratch, name, "copy-int-vector")

    def _compile(self, graphs: Table, keys: Iterable[str], *scales: str) -> None:
        exp = self._model.exp
        assert exp
        lang, text = self._lang, self._job.scratch / "text.int"
        oov = ("--map-oov", *read_numbers(plain(lang / "oov.int")))
        lines = output_of(
            "utils/sym2int.pl", *oov, "-f", "2-", lang / "words.txt", self._job.data / "text"
        )
        wanted = {*map(encode, keys)}
        text.write_bytes(b"".join(x for x in lines.splitlines(True) if x.split()[0] in wanted))
        symbols = [f"--read-disambig-syms={path}" for path in lang.glob("phones/disambig.int")]
        with graphs.renewed() as out:
            inputs = (exp.path / "tree", exp.model_file, lang / "L.fst", f"ark:{text}")
            run("compile-train-graphs", *symbols, *scales, *inputs, out)

    def make_graphs(self, folder: Path | None) -> None:
        """Those that ``folder`` has are taken from there."""
        if folder:
            self.graphs.unpack(folder, "fsts.{}.gz", self._job.number, self.keys)
        if missing := [key for key in self.keys if key not in self.graphs.places]:
            if folder:
                log.warning("%s lacks the graphs of some utterances, so they are compiled", folder)
            self._compile(self.graphs, missing)

    def _boosted(self, file: str) -> str:
        if self._options.boost_silence == 1:
            return file
        phones = read_text(plain(self._lang / "phones/optional_silence.csl")).strip()
        boosted = plain(self._job.scratch / "boosted.mdl")
        run("gmm-boost-silence", f"--boost={self._options.boost_silence}", phones, file, boosted)
        return boosted

    def align(self, into: Table, speech: Speech, retry_beam: float, adapted: bool) -> None:
        """Speech that is not ``adapted`` goes to a SAT model's ``final.alimdl``."""
        if not (keys := [u.key for utterances, _ in speech for u in utterances]):
            return
        options, model = self._options, self._model.name if adapted else self._model.start_file
        flags = [f"--beam={options.beam}", f"--retry-beam={retry_beam}", *self._scales]
        flags += [f"--careful={str(options.careful).lower()}"]
        inputs = (self._boosted(model), self.graphs.rspecifier(keys), "ark,o:-")
        with into.renewed() as out, feeding("gmm-align-compiled", *flags, *inputs, out) as feed:
            for key, features in _features(speech, self.graphs.places):
                feed(key, features.shape, [features])

    def lattices(self, speech: Speech, beams: Iterable[float], max_active: int) -> Table:
        """Each of the ``beams`` is tried on the utterances that have no lattice yet."""
        graphs, lattices = (
            Table(self._job.scratch, "scaled"),
            Table(self._job.scratch, "lat", "lattice-copy"),
        )
        # This decoder adds no transition probabilities, so its graphs must hold them.
        self._compile(graphs, self.keys, *(s for s in self._scales if "acoustic" not in s))
        acoustic = [scale for scale in self._scales if "acoustic" in scale][-1]
        command = ["gmm-latgen-faster", acoustic, f"--max-active={max_active}"]
        command += ["--allow-partial=false", "--word-determinize=false"]
        for number, beam in enumerate(beams):
            if not (left := graphs.places.keys() - lattices.places.keys()):
                break
            if not number:
                command += [f"--lattice-beam={beam}"]
            keys = (key for key in self.keys if key in left)
            inputs = (self._boosted(self._model.name), graphs.rspecifier(keys), "ark,o:-")
            with (
                lattices.renewed() as out,
                feeding(*command, f"--beam={beam}", *inputs, out) as feed,
            ):
                for key, features in _features(speech, left):
                    feed(key, features.shape, [features])
        return lattices

    @staticmethod
    def unaligned(table: Table, utterances: Spool[Utterance]) -> Spool[Utterance]:
        return utterances.select(n for n, u in enumerate(utterances) if u.key not in table.places)

    def labelled(
        self, table: Table, utterances: Spool[Utterance], with_graphs: bool = False
    ) -> Spool[Utterance]:
        """Those that have an alignment in ``table``."""
        keys = [utterance.key for utterance in utterances]
        posts = dict(table.read(keys, POSTERIORS["ali"]))
        graphs = dict(self.graphs.read(posts, GRAPHS)) if with_graphs else {}
        return Spool(
            replace(u, posteriors=posts[u.key], graph=graphs.get(u.key))
            for u in utterances
            if u.key in posts
        )

    def save(self, alignments: Table) -> None:
        """With the graphs. The job's report names each utterance that has no alignment."""
        self.graphs.save(self._job.file("fsts.{}.gz"), level=1)
        alignments.save(self._job.file("ali.{}.gz"))
        self._job.failed |= {key: UNALIGNED for key in self.keys if key not in alignments.places}


def _features(speech: Speech, wanted: Collection[str]) -> Iterator[tuple[str, Array]]:
    for utterances, adaptation in speech:
        for utterance in (utterance for utterance in utterances if utterance.key in wanted):
            yield utterance.key, (adaptation or Adaptation()).features(utterance.features)
