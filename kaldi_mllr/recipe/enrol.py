"""``local/enrol_mllr.sh``."""

import logging
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..adapt.enrolled import digests_of
from ..adapt.enrolment import learn
from ..adapt.fit.verifier import Verdict
from ..adapt.model import OpenedModel
from ..adapt.one_pass import PassAdapter
from ..adapt.outputs import check_room
from ..adapt.stored.enrolment_dir import MARK, EnrolmentDir
from ..base.affine import apply_affine, invert
from ..base.options import option
from ..base.out_dir import OutDir
from ..base.pool import ordered_map
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..estimators.accumulators import EnrolmentStats
from ..estimators.adaptation import Adaptation
from ..estimators.options import Options
from ..estimators.utterance import Utterance
from ..kaldi.folders.data_dir import write_speakers
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.reader import FolderReader
from ..kaldi.speaker import Speaker
from . import adapting, alignments
from .alignments import KaldiAligner, ViterbiOptions
from .jobs import Job, Jobs
from .script import Script, stage_option

log = logging.getLogger(__name__)
_STAGES = {"graphs": (1, "fsts.1.gz"), "alignments": (1, "ali.1.gz")}
_JOB_FILES = ("trans.{}", "gmms.{}", "xforms.{}", "ali.{}.gz", "fsts.{}.gz", "details.{}.jsonl")


@dataclass(frozen=True, kw_only=True)
class EnrolOptions(adapting.SpaceOptions, ViterbiOptions):
    stage: int = stage_option("1 and 2 reuse the alignments in <enrol-dir>.")
    retry_beam: float = option(400.0, "Wide, since the model may fit the speaker badly.")


class Enrol(Script):
    """Adapts to each speaker from transcribed speech, to decode other speech later.

    Decode with "local/decode_mllr.sh --enrolled <enrol-dir>", or after --space feature with
    "steps/decode.sh --transform-dir <enrol-dir>". It also takes the estimation options of
    "kaldi-mllr est --help", such as --method and --iterations.
    """

    arguments = "<data-dir> <lang-dir> <model-dir> <enrol-dir>"
    example = "data/enrol data/lang exp/tri2 exp/tri2_enrolled"
    groups = (EnrolOptions, Options)
    programs = alignments.PROGRAMS

    def __init__(self, name: str, values: dict[str, Any], paths: list[str]) -> None:
        super().__init__(name, values, paths)
        self.data, self.lang, self.src, self.dir = self.paths
        self.options, self.exp = EnrolOptions.pick(values), ExpDir(self.src)

    def _open(self, options: EnrolOptions) -> tuple[OpenedModel, str]:
        estimation = adapting.estimation_options(self.values, self.lang, options.space)
        return adapting.open_model(self.exp, estimation, options)

    def run(self) -> None:
        options, (model, space) = self.options, self._open(self.options)
        exp = self.exp
        with OutDir(self.dir) as out, out.staging() as staged, Jobs(self, self.dir) as jobs:
            corpus = alignments.check_inputs(
                self.data, self.lang, exp, self.dir, options.transform_dir
            )
            if EnrolmentDir.has_learnt(self.dir):
                raise KaldiMllrError(
                    f"{self.dir} holds speech that kaldi-mllr has learnt from.\n"
                    "Enrol into a new folder."
                )
            jobs.split(self.data)
            (store := EnrolmentDir(staged, exp.model.gmms, writes=True)).create()
            regtree = None
            if space != "feature":
                check_room(self.dir, exp.model.gmms, len(corpus.spk2utt), 'use "kaldi-mllr enrol"')
            if model.options.estimated_in == "model":
                regtree = adapting.place_tree(model, staged, jobs)
            reused = alignments.reusable(options.stage, self.dir, exp, _STAGES)
            failed = corpus.left_out | jobs.run("enrol", staged, regtree=regtree, reused=reused)
            if (staged / "trans.1").exists():
                _join_jobs(jobs, staged)
            shutil.copyfile(exp.model_file, staged / "final.mdl")
            write_speakers(staged, corpus.spk2utt)
            adapting.summarise(staged, corpus.spk2utt, failed, len(corpus.utt2spk.keys() | failed))
            store.keep_replaced(self.dir)
            adapting.publish(out, staged, self.data, *alignments.OUTPUTS, MARK, "speakers/*")
        log.info("The enrolment is in %s.", self.dir)

    def job(self, job: Job, regtree: str | None, reused: Iterable[str]) -> None:
        options = replace(self.options, regtree=regtree)
        model, space = self._open(options)
        source = FolderReader(self.exp, job.data, None, options.transform_dir, with_texts=True)
        source.with_raws = True
        speakers = job.speakers(source)
        keys = [key for name in speakers for key in source.spk2utt[name] if key not in job.failed]
        aligner = KaldiAligner(job, model, self.lang, options, keys)
        aligner.make_graphs(self.dir if "graphs" in reused else None)
        aligned = aligner.table("ali")
        if "alignments" in reused:
            aligned.unpack(self.dir, "ali.{}.gz", job.number, keys)
        left = [(aligner.unaligned(aligned, s.utterances), None) for s in speakers.values()]
        aligner.align(aligned, left, options.retry_beam, adapted=False)
        aligner.save(aligned)
        store, passes = EnrolmentDir(job.out, model.model.gmms, writes=True), PassAdapter(model)
        usual = adapting.estimation_options({}, self.lang, "model")
        default = OpenedModel(self.exp, usual, regtree, in_passes=True)
        is_default = not options.transform_dir and all(
            own and other and own.options == other.options
            for own, other in ((model, default), (model.fmllr, default.fmllr))
        )

        def enrol(name: str) -> Adaptation:
            speaker = speakers[name]
            speech = aligner.labelled(aligned, speaker.utterances, with_graphs=True)
            verdict, speech, *_ = passes.verified(speech, model.start)
            adaptation = passes.adapt(speech, model.start, verdict=verdict)
            if len(speech) and not model.adapter.refuses(verdict, speech):
                stats = _statistics(default, speaker, speech, adaptation if is_default else None)
                store.write(name, stats, in_tables=True)
            return adapting.from_plain_features(speaker, adaptation)

        names = ["trans"] * bool(space != "model" or options.transform_dir)
        names += ["xforms", "gmms"] * (space != "feature")
        with adapting.job_tables(job, model, options.binary, *names) as writer:
            results = ordered_map(enrol, speakers, options.num_threads)
            for name in speakers:
                writer.put(name, next(results))


def _statistics(
    model: OpenedModel, speaker: Speaker, speech: Spool[Utterance], adaptation: Adaptation | None
) -> EnrolmentStats:
    """As ``kaldi-mllr enrol`` stores them, whatever the script's options: of the plain features,
    aligned under the default method. Its ``adaptation`` may be at hand."""
    start = model.start
    if (matrix := speaker.applied_transform) is not None:
        undo, start = invert(matrix).astype("f4"), Adaptation(feature_transform=matrix)
        speech = Spool(replace(u, features=apply_affine(undo, u.features)) for u in speech)
    adaptation = adaptation or PassAdapter(model).adapt(speech, start, verdict=Verdict.FITS)
    speech = model.adapter.speech(speech, adaptation).realigned().utterances
    assert speaker.cmvn is not None
    accumulated = learn(model, speech, adaptation, speaker.cmvn, supervised=True)
    digests = digests_of(speaker)
    return EnrolmentStats() + EnrolmentStats(accumulated.of_speech(digests[u.key] for u in speech))


def _join_jobs(jobs: Jobs, folder: Path) -> None:
    """With an equal --nj, a stock script reads only its own job's transforms, and the data to
    decode may split differently. In a folder of one job it finds every speaker."""
    for first, *others in (jobs.files(folder, pattern) for pattern in _JOB_FILES):
        for other in filter(Path.exists, others):
            with open(first, "ab") as whole, open(other, "rb") as part:
                shutil.copyfileobj(part, whole)
            other.unlink()
    (folder / "num_jobs").write_text("1\n")
