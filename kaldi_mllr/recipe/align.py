"""``local/align_mllr.sh``."""

import logging
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..adapt import sample
from ..adapt.fit.verifier import Verdict
from ..adapt.model import OpenedModel
from ..adapt.stored.details import read_details
from ..adapt.voices.find_speakers import FindSpeakersOption, suggest_for_labels
from ..base.options import option
from ..base.out_dir import OutDir
from ..base.pool import ordered_map
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from ..estimators.options import Options
from ..estimators.utterance import Utterance
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.reader import FolderReader
from ..kaldi.job_tables import read_feature_transforms
from . import adapting, alignments
from .alignments import KaldiAligner, ViterbiOptions
from .jobs import Job, Jobs, check_files
from .programs import Table, run
from .script import Script, stage_option

log = logging.getLogger(__name__)
Speakers = dict[str, Spool[Utterance]]
_STAGES = {"graphs": (1, "fsts.1.gz"), "transforms": (3, "trans.1"), "alignments": (4, "ali.1.gz")}


@dataclass(frozen=True, kw_only=True)
class AlignOptions(ViterbiOptions, FindSpeakersOption, adapting.AdaptingOptions):
    stage: int = stage_option(
        "1 and 2 reuse the graphs in <align-dir>, 3 its transforms too, and 4 its alignments too."
    )
    use_graphs: bool = option(False, "Take the training graphs of <src-dir>.")
    first_retry_beam: float = option(
        400.0, "The retry beam before adapting, when the model may fit the speaker badly."
    )
    lattices: bool = option(False, "Also write lat.JOB.gz, with the other pronunciations.")
    final_beam: float = option(20.0, "The beam for the lattices.", minimum=1e-3)
    max_active: int = option(7000, "The most states that the search for lattices keeps.", minimum=2)
    generate_ali_from_lats: bool = option(
        False, "Write lattices, and take the alignments from their best paths."
    )


class Align(Script):
    """Stands where steps/align_fmllr.sh does, or with --lattices true steps/align_fmllr_lats.sh.

    It adapts on a few seconds of each speaker, aligns all the speech, and estimates the speaker's
    feature transform from that. It also takes the estimation options of "kaldi-mllr est --help",
    such as --method and --exact-transcripts.
    """

    arguments = "<data-dir> <lang-dir> <src-dir> <align-dir>"
    example = "--nj 4 data/train data/lang exp/tri2 exp/tri2_ali"
    groups = (AlignOptions, Options)
    programs = alignments.PROGRAMS

    def __init__(self, name: str, values: dict[str, Any], paths: list[str]) -> None:
        super().__init__(name, values, paths)
        self.data, self.lang, self.src, self.dir = self.paths
        options, self.exp = AlignOptions.pick(values), ExpDir(self.src)
        self.options = replace(options, lattices=options.lattices or options.generate_ali_from_lats)

    def _open(self) -> OpenedModel:
        estimation = adapting.estimation_options(self.values, self.lang, "feature")
        if "for_training" in estimation.entry.specs and "for_training" not in self.values:
            estimation = estimation.updated(for_training=True)
        return OpenedModel(self.exp, estimation, None, self.options)

    def run(self) -> None:
        options, model = self.options, self._open()
        if options.boost_silence != 1:
            check_files(self.lang, "phones/optional_silence.csl")
        if not options.lattices and self.values.keys() & {"final_beam", "max_active"}:
            log.warning("--final-beam and --max-active have no effect without --lattices true")
        with OutDir(self.dir) as out, out.staging() as staged, Jobs(self, self.dir) as jobs:
            corpus = alignments.check_inputs(self.data, self.lang, self.exp, self.dir)
            speakers, failed = list(corpus.spk2utt), dict(corpus.left_out)
            if options.find_speakers:

                def label(folder: Path, adapted: bool) -> None:
                    jobs.run(folder.name, folder, labels="adapted" if adapted else "unadapted")

                speakers, failed = adapting.find_speakers(
                    jobs, model, self.data, label, staged, has_texts=True
                )
            else:
                suggest_for_labels(corpus, "--find-speakers true")
                jobs.split(self.data)
            reused = alignments.reusable(options.stage, self.dir, self.exp, _STAGES)
            failed |= jobs.run("align", staged, reused=reused)
            sources = {name: self.src / name for name in alignments.MODEL_FILES}
            for name, path in [*sources.items(), ("phones.txt", self.lang / "phones.txt")]:
                if path.exists():
                    shutil.copyfile(path, staged / name)
            adapting.summarise(staged, speakers, failed, len(corpus.utt2spk.keys() | failed))
            adapting.publish(out, staged, self.data, *alignments.OUTPUTS)
        log.info("The alignments are in %s.", self.dir)

    def job(self, job: Job, reused: Iterable[str] = (), labels: str = "") -> None:
        """With ``labels``, adapted or unadapted, it only aligns, to find speakers."""
        options, model = self.options, self._open()
        source = FolderReader(self.exp, job.data, with_texts=True)
        speakers = {name: speaker.utterances for name, speaker in job.speakers(source).items()}
        keys = [key for name in speakers for key in source.spk2utt[name] if key not in job.failed]
        aligner = KaldiAligner(job, model, self.lang, options, keys)
        earlier = self.dir if "graphs" in reused else self.src if options.use_graphs else None
        aligner.make_graphs(earlier)
        work = _Adapting(aligner, model, options, speakers)
        if labels == "unadapted":
            work.align_unadapted(work.aligned, speakers)
        elif "transforms" in reused:
            work.adaptations = self._earlier_transforms(speakers)
            if "alignments" in reused:
                work.aligned.unpack(self.dir, "ali.{}.gz", job.number, keys)
            work.align({name: work.unaligned(name) for name in speakers})
        else:
            work.adapt_and_align()
        if labels:
            run("copy-int-vector", work.aligned.rspecifier(keys), f"ark:{job.file('ali.{}')}")
            return
        with adapting.job_tables(job, model, options.binary, "trans") as writer:
            for name in speakers:
                writer.put(name, work.adaptations[name])
        aligner.save(self._with_lattices(job, aligner, work) if options.lattices else work.aligned)

    def _earlier_transforms(self, names: Iterable[str]) -> dict[str, Adaptation]:
        matrices, details = read_feature_transforms(self.dir), read_details(self.dir)
        for name in (name for name in names if name not in matrices or name not in details):
            raise KaldiMllrError(f'{self.dir} has no transform of "{name}".\nGive --stage 2.')
        return {n: Adaptation(feature_transform=matrices[n], details=details[n]) for n in names}

    def _with_lattices(self, job: Job, aligner: KaldiAligner, work: "_Adapting") -> Table:
        """Writes them, and returns the alignments that go with them."""
        options = self.options
        # What aligned only with the retry beam needs it for its lattice too.
        beams = sorted({options.final_beam, max(options.final_beam, options.retry_beam)})
        lattices = aligner.lattices(work.transformed(work.speakers), beams, options.max_active)
        lattices.save(job.file("lat.{}.gz"))
        why = "no lattice; check the transcript, or raise --retry-beam and --max-active"
        job.failed |= {key: why for key in aligner.keys if key not in lattices.places}
        if not options.generate_ali_from_lats:
            return work.aligned
        with (paths := aligner.table("paths")).renewed() as out:
            scale = f"--acoustic-scale={options.acoustic_scale}"
            run("lattice-best-path", scale, lattices.rspecifier(aligner.keys), "ark:/dev/null", out)
        return paths


class _Adapting:
    """A job's ``speakers``, with their feature transforms and the alignments under those."""

    def __init__(
        self, aligner: KaldiAligner, model: OpenedModel, options: AlignOptions, speakers: Speakers
    ) -> None:
        self._aligner, self._model, self._options = aligner, model, options
        self.speakers, self.aligned = speakers, aligner.table("ali")
        self.adaptations: dict[str, Adaptation] = {}

    def transformed(self, speech: Speakers) -> alignments.Speech:
        return [(utterances, self.adaptations[name]) for name, utterances in speech.items()]

    def align(self, speech: Speakers) -> None:
        self._aligner.align(self.aligned, self.transformed(speech), self._options.retry_beam, True)

    def align_unadapted(self, table: Table, speech: Speakers) -> None:
        beam = max(self._options.retry_beam, self._options.first_retry_beam)
        self._aligner.align(table, [(some, None) for some in speech.values()], beam, False)

    def unaligned(self, name: str) -> Spool[Utterance]:
        return self._aligner.unaligned(self.aligned, self.speakers[name])

    def _estimate(self, names: Iterable[str], adapt: Callable[[str], Adaptation]) -> None:
        names = list(names)
        results = ordered_map(adapt, names, self._options.num_threads)
        self.adaptations |= dict(zip(names, list(results), strict=True))

    def adapt_and_align(self) -> None:
        """A sample is enough for the transform to align with, and that alignment gives the final
        transform. Only a speaker who is far from the model is then aligned again."""
        adapter, start, labelled = self._model.adapter, self._model.start, self._aligner.labelled
        first, samples = self._aligner.table("first"), dict(self.speakers)
        # The other methods are not safe on a few seconds.
        if adapter.options.entry.backs_off and adapter.options.iterations == "1":
            samples = {name: sample.of(utterances) for name, utterances in samples.items()}
        self.align_unadapted(first, samples)
        partial = {
            name: utterances
            for name, utterances in self.speakers.items()
            if len(samples[name]) < len(utterances)
        }
        thin = {
            n: u for n, u in partial.items() if not sample.is_enough(labelled(first, samples[n]))
        }
        self.align_unadapted(first, thin)
        samples, partial = samples | thin, {n: u for n, u in partial.items() if n not in thin}

        def from_sample(name: str) -> Adaptation:
            speech = labelled(first, samples[name])
            if name in partial:
                return adapter.adapt(speech, start, quick=True, verdict=Verdict.FITS)
            return adapter.adapt(speech, start)

        self._estimate(self.speakers, from_sample)
        self.align(self.speakers)
        phone_of = self._model.model.transitions.phone_of
        far = {
            name
            for name in partial
            if not sample.has_settled(
                labelled(first, samples[name]), labelled(self.aligned, samples[name]), phone_of
            )
        }

        def from_all(name: str) -> Adaptation:
            speech = labelled(self.aligned, partial[name])
            return adapter.adapt(speech, self.adaptations[name], quick=name not in far)

        self._estimate(partial, from_all)
        # A speaker who turned out not to fit has the unit transform, and must be aligned under it.
        far |= {name for name in partial if not self.adaptations[name].is_adapted}
        # So must one whose lattices are to agree with the alignments.
        again = partial.keys() if self._options.lattices else far
        self.align({n: partial[n] if n in again else self.unaligned(n) for n in partial})
        log.debug("%d of %d speakers were far from the model.", len(far), len(self.speakers))
