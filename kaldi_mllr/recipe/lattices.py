"""The search of the passes, by Kaldi's lattice decoders."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ..adapt.passes import Passes, Scored
from ..adapt.scores import SpeakerScores
from ..adapt.stand_in import is_large, shrunk
from ..base.options import OptionGroup, option
from ..base.spool import Spool
from ..estimators.utterance import Utterance
from ..gmm.model import Model
from ..kaldi.files import plain
from ..kaldi.matrix import write_array
from ..kaldi.posteriors import POSTERIORS
from ..kaldi.speaker import Speaker
from ..kaldi.table_speakers import for_scoring
from ..kaldi.tables import table_writer
from ..kaldi.text import read_keyed, read_lists
from ..kaldi.transforms import write_transforms
from .jobs import Job
from .programs import Table, feeding, run
from .script import QueueOptions

# Lattices are this much wider than the final ones, so that rescoring has more to choose from.
_SPARE_LATTICE_BEAM = 1.5
# lattice-mbr-decode's memory grows with the square of the words, so longer ones have no risk.
_MAX_RISK_WORDS = 300
# Half of Kaldi's, which in a small graph would keep nearly every state whatever the beam.
_MIN_ACTIVE = 100
# Pruning the growing lattice less often saves a third of a search, and leaves the same lattice.
_SELDOM = "--prune-interval=400"


@dataclass(frozen=True, kw_only=True)
class LatticeOptions(OptionGroup):
    """Those of steps/decode_fmllr.sh, but for a narrower first pass."""

    acwt: float = option(0.083333, "The acoustic scale.", minimum=1e-4)
    first_beam: float = option(8.0, "The beam of the first pass.", minimum=1e-3)
    first_max_active: int = option(300, "The most states that the first pass keeps.", minimum=20)
    beam: float = option(13.0, "The beam of the other searches.", minimum=1e-3)
    max_active: int = option(7000, "The most states that they keep.", minimum=2)
    lattice_beam: float = option(6.0, "The beam of the final lattices.", minimum=1e-3)
    si_dir: str | None = option(None, "An unadapted decode to start from, with any number of jobs.")
    enrolled: str | None = option(
        None,
        'A folder from local/enrol_mllr.sh or "kaldi-mllr enrol". Its speakers are decoded once, '
        "or with --passes are adapted to further.",
    )
    num_threads: int = QueueOptions.same("num_threads")


class LatticeSearch:
    """Keeps the latest lattice of each of a job's utterances on disk.

    ``keys`` has each speaker's utterances. A narrow first pass is saved in ``si_out``.
    """

    def __init__(
        self,
        job: Job,
        passes: Passes,
        graph: Path,
        options: LatticeOptions,
        keys: Mapping[str, list[str]],
        si_out: Path | None,
    ) -> None:
        self._job, self._passes, self._options, self._keys = job, passes, options, keys
        self._model, self._graph, self._si_out = passes.model, graph / "HCLG.fst", si_out
        self.lattices = Table(job.scratch, "lat", "lattice-copy")
        self._posteriors, self._unrescored = Table(job.scratch, "post"), Table(job.scratch, "old")
        self._scale = f"--acoustic-scale={options.acwt}"
        # The words of the best paths, as numbers: of the latest lattices, and of the first.
        self.best: dict[str, list[str]] = {}
        self.first_best: dict[str, list[str]] = {}

    def _keys_of(self, names: Iterable[str]) -> list[str]:
        return [key for name in names for key in self._keys[name]]

    def _read_new_lattices(self) -> None:
        new, words = self.lattices.rspecifier(self.lattices.newest), self._job.scratch / "words"
        with self._posteriors.renewed() as out:
            run("lattice-to-post", self._scale, new, out)
        run("lattice-best-path", self._scale, new, f"ark,t:{words}")
        self.best = self.best | read_lists(plain(words))

    def _limits(self, beam: float, max_active: int) -> list[str]:
        return [f"--beam={beam}", f"--max-active={max_active}", self._scale, "--allow-partial=true"]

    def first(self, speakers: Iterable[Speaker]) -> None:
        if self._options.enrolled:
            self.search(map(self._passes.start, speakers))
        elif si_dir := self._options.si_dir:
            keys = self._keys_of(speaker.key for speaker in speakers)
            self.lattices.unpack(Path(si_dir), "lat.{}.gz", self._job.number, keys)
            self._read_new_lattices()
        else:
            self._narrow_search(list(speakers))
        if self._si_out:
            self._si_out.mkdir(parents=True, exist_ok=True)
            self.lattices.save(self._si_out / f"lat.{self._job.number}.gz", level=1)
        self.first_best = self.best

    def _narrow_search(self, speakers: list[Speaker]) -> None:
        """A large model's stand-in finds the lattices, and the model itself then scores them."""
        options, gmms = self._options, self._model.gmms(None)
        small = (
            shrunk(Model(self._model.model.transitions, gmms))[0].gmms if is_large(gmms) else gmms
        )
        flags = self._limits(options.first_beam, options.first_max_active)
        scores = SpeakerScores.of(small)
        scored = (Scored(speaker, None, scores, is_draft=True) for speaker in speakers)
        self._search(scored, *flags, "--min-active=20", "--lattice-beam=4")
        if small is not gmms:
            inputs = (self._model.start_file, self.lattices.rspecifier(self.lattices.newest))
            with (
                self.lattices.renewed() as out,
                feeding("gmm-rescore-lattice", *inputs, "ark,o:-", out) as feed,
            ):
                for utterance in (u for speaker in speakers for u in speaker.utterances):
                    feed(utterance.key, utterance.features.shape, [utterance.features])
        self._read_new_lattices()

    def _search(self, scored: Iterable[Scored], *flags: str) -> None:
        # This one starts afresh for each utterance, so a lattice does not depend on those before.
        # On a large graph that also makes it twice as fast.
        program = ("latgen-faster-mapped-parallel", f"--num-threads={self._options.num_threads}")
        inputs, num_pdfs = (self._model.name, self._graph, "ark:-"), self._model.model.gmms.num_pdfs
        with (
            self.lattices.renewed() as out,
            feeding(*program, _SELDOM, *flags, *inputs, out) as feed,
        ):
            for speaker, adaptation, scores, is_draft in scored:
                for number, utterance in enumerate(speaker.utterances):
                    rows = scores.blocks(number, utterance.features, is_draft)
                    feed(utterance.key, (len(utterance.features), num_pdfs), rows)
                # Or this speaker's models would be held while the next one's are made.
                del adaptation, scores

    def search(self, scored: Iterable[Scored], beam_scale: float = 1) -> None:
        options = self._options
        flags = self._limits(beam_scale * options.beam, options.max_active)
        flags += [f"--lattice-beam={options.lattice_beam + _SPARE_LATTICE_BEAM}"]
        self._search(scored, *flags, f"--min-active={min(_MIN_ACTIVE, options.max_active)}")
        self._read_new_lattices()

    def rescore(self, names: Sequence[str], scored: Iterable[Scored]) -> None:
        self._unrescored.places, num_pdfs = self.lattices.places, self._model.model.gmms.num_pdfs
        lattices = self.lattices.rspecifier(self._keys_of(names))
        with (
            self.lattices.renewed() as out,
            feeding("lattice-rescore-mapped", self._model.name, lattices, "ark,o:-", out) as feed,
        ):
            for speaker, adaptation, scores, _ in scored:
                matrices = scores.lattice_blocks(speaker.utterances, num_pdfs)
                for utterance, rows in zip(speaker.utterances, matrices, strict=True):
                    feed(utterance.key, (len(utterance.features), num_pdfs), rows)
                del adaptation, scores, matrices
        self._read_new_lattices()

    def risks(self, names: Sequence[str]) -> dict[str, float]:
        keys = [k for k in self._keys_of(names) if len(self.best.get(k, ())) < _MAX_RISK_WORDS]
        if not keys:
            return {}
        lattices, file = self._unrescored.rspecifier(keys), self._job.scratch / "risks"
        run("lattice-mbr-decode", self._scale, lattices, "ark:/dev/null", f"ark,t:{file}")
        risks = read_keyed(plain(file))
        return {name: sum(float(risks.get(key, 0)) for key in self._keys[name]) for name in names}

    def words(self, name: str) -> list[list[str]]:
        return [self.best.get(key, []) for key in self._keys[name]]

    def labelled(self, speaker: Speaker, for_rescoring: bool = False) -> Spool[Utterance]:
        posts = dict(self._posteriors.read(self._keys[speaker.key], POSTERIORS["post"]))
        pdf_of, source = self._model.model.transitions.pdf_of, f"{self._options.si_dir}"

        def label(utterance: Utterance) -> Utterance:
            post = for_scoring(utterance.key, utterance.features, posts.get(utterance.key), source)
            return replace(utterance, posteriors=post).from_lattice(pdf_of, for_rescoring)

        return Spool(label(u) for u in speaker.utterances if u.key in posts or not for_rescoring)

    def write_alignments(self, path: Path) -> None:
        lattices = self.lattices.rspecifier(self.lattices.places)
        run("lattice-best-path", self._scale, lattices, "ark:/dev/null", f"ark:{path}")

    def write_lattices(self, path: Path) -> None:
        beam = f"--beam={self._options.lattice_beam}"
        self.lattices.save(path, "lattice-determinize-pruned", self._scale, beam)


class RegtreeSearch(LatticeSearch):
    """By ``gmm-decode-faster-regtree-mllr``, which takes transforms and finds one path."""

    @cached_property
    def _vector_graph(self) -> Path:
        run("fstconvert", "--fst_type=vector", self._graph, path := self._job.scratch / "HCLG.fst")
        return path

    def search(self, scored: Iterable[Scored], beam_scale: float = 1) -> None:
        feats, xforms, words, ali = (
            f"ark:{self._job.scratch / name}" for name in ("feats", "xforms", "path.words", "path")
        )
        unit = self._model.adapter.context.identity("model")
        with (
            table_writer(feats, write_array) as put_features,
            table_writer(xforms, write_transforms) as put_transforms,
        ):
            for speaker, adaptation, _, _ in scored:
                adaptation = adaptation or unit
                assert adaptation.transforms
                put_transforms(speaker.key, adaptation.transforms)
                for utterance in speaker.utterances:
                    put_features(utterance.key, adaptation.features(utterance.features))
        run(
            "gmm-decode-faster-regtree-mllr",
            *self._limits(beam_scale * self._options.beam, self._options.max_active),
            f"--utt2spk=ark:{self._job.data / 'utt2spk'}",
            *(self._model.name, self._vector_graph, self._model.tree_file),
            *(feats, xforms, words, ali),
        )
        with self.lattices.renewed() as out:
            run("linear-to-nbest", ali, words, "", "", out)
        self._read_new_lattices()
