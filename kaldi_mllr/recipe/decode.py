"""``local/decode_mllr.sh``."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..adapt.enrolled import EnrolmentState
from ..adapt.enrolment import load_enrolment
from ..adapt.model import OpenedModel
from ..adapt.outputs import check_room
from ..adapt.passes import Passes, unsupervised
from ..adapt.schedule import PassOptions, Schedule
from ..adapt.stored.details import read_details
from ..adapt.stored.enrolment_dir import EnrolmentDir
from ..adapt.voices.find_speakers import FindSpeakersOption, suggest_for_labels
from ..base.options import option
from ..base.out_dir import OWN_FOLDER, OutDir, check_apart
from ..base.pool import ordered_map
from ..errors import KaldiMllrError, counted, first_few
from ..estimators.adaptation import Adaptation
from ..estimators.options import SILENCE_WEIGHTS, Options
from ..kaldi.files import plain
from ..kaldi.folders.checks import check_graph
from ..kaldi.folders.corpus import Corpus
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.reader import FolderReader
from ..kaldi.job_tables import existing
from ..kaldi.speaker import Speaker
from ..kaldi.text import write_lines
from . import adapting, scoring
from .jobs import Job, Jobs, check_files
from .lattices import LatticeOptions, LatticeSearch, RegtreeSearch
from .script import Script, check_programs, stage_option

log = logging.getLogger(__name__)
_SCORING_STAGE = 5
# Without gmms.JOB, xforms.JOB is written too only while it is below this size a speaker.
_SMALL_BYTES = 420_000
_PLAINLY = "give --passes 1 --cv-folds 1, and --si-dir with a folder of steps/decode.sh"


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(LatticeOptions, PassOptions, FindSpeakersOption, adapting.SpaceOptions):
    stage: int = stage_option(
        "1 to 4 reuse the first pass in <decode-dir>.si, and 5 only scores the lattices."
    )
    baseline: str | None = option(
        None, "A folder from steps/decode.sh, for the unadapted error rate and the report."
    )
    keep_gmms: bool = option(
        False, "Also write gmms.JOB, which is as large as the model for each speaker."
    )
    decoder: str = option(
        "latgen",
        "With regtree, gmm-decode-faster-regtree-mllr searches, in two passes by default. Each "
        "lattice then has one path.",
        ("latgen", "regtree"),
    )
    final_model: str | None = option(None, "To adapt and decode with. By default final.mdl.")
    skip_scoring: bool = option(False, "Do not call local/score.sh.")
    scoring_opts: str = option("", "Options for local/score.sh.")
    parallel_opts: str = option("", "Ignored, as by steps/decode_fmllr.sh.")
    max_fmllr_jobs: int = option(25, "Ignored, since no job only adapts.")


class Decode(Script):
    """Stands where steps/decode_fmllr.sh stands. The model is in the folder above <decode-dir>.

    After a narrow first pass, it decodes each utterance with a model adapted on the speaker's other
    speech, and leaves lat.*.gz for local/score.sh. It also takes the estimation options of
    "kaldi-mllr est --help", such as --method and --silence-weight.
    """

    arguments = "<graph-dir> <data-dir> <decode-dir>"
    example = "--nj 4 exp/tri3/graph data/test exp/tri3/decode_mllr_test"
    groups = (DecodeOptions, Options)
    programs = ("latgen-faster-mapped-parallel", "lattice-rescore-mapped")

    def __init__(self, name: str, values: dict[str, Any], paths: list[str]) -> None:
        super().__init__(name, values, paths)
        self.graph, self.data, self.dir = self.paths
        self.options = options = DecodeOptions.pick(values)
        self._by_transforms = options.decoder == "regtree" and options.space != "feature"
        if self._by_transforms:
            passes = options.passes or (None if options.descend else 2)
            self.options = replace(options, cv_folds=1, passes=passes)

    def _open(self, options: DecodeOptions) -> tuple[Passes, str]:
        """The passes, and the space of the tables."""
        if not options.final_model:
            cure = "<decode-dir> goes inside the model's folder."
            existing(self.dir.parent, "final.mdl", cure)
        exp = ExpDir(self.dir.parent, model_file=options.final_model)
        estimation = adapting.estimation_options(self.values, self.graph, options.space)
        if estimation.estimated_in == "feature" and estimation.silence_weight is None:
            # As in steps/decode_fmllr.sh, also for a method that by itself counts all frames alike.
            estimation = estimation.updated(silence_weight=SILENCE_WEIGHTS["feature"])
        estimation = unsupervised(estimation, options)
        model, space = adapting.open_model(exp, estimation, options, not self._by_transforms)
        until_same = options.descend or self._by_transforms
        keeps_enrolled = not self.values.get("passes")
        schedule = Schedule(options.limit, until_same, keeps_enrolled=keeps_enrolled)
        return Passes(model, options, schedule), space

    def run(self) -> None:
        options = self.options
        inputs = (options.si_dir, options.baseline, options.transform_dir, options.enrolled)
        check_apart(self.dir, self.data, self.graph, *inputs)
        if (self.dir / "final.mdl").exists():
            raise KaldiMllrError(f"{self.dir} holds a model or an alignment.\n{OWN_FOLDER}")
        check_files(self.graph, "HCLG.fst", "words.txt")
        with OutDir(self.dir) as out:
            if options.stage < _SCORING_STAGE:
                self._decode(out, self._checked_options())
            else:
                existing(self.dir, "lat.1.gz", "Give a lower --stage, which makes the lattices.")
                log.info(
                    "--stage %d reuses the lattices in %s as they are, whatever the options for "
                    "adapting and decoding.",
                    *(options.stage, self.dir),
                )
            if not options.skip_scoring:
                scoring.print_rates(self.dir)
                flags = [*options.scoring_opts.split(), "--cmd", options.cmd]
                with out.rewriting(*scoring.SCORES):
                    scoring.call_score_script(flags, self.data, self.graph, self.dir)

    def _checked_options(self) -> DecodeOptions:
        """With the first pass and the tree that the other options imply."""
        options = self.options
        if options.parallel_opts:
            log.warning("--parallel-opts is ignored; use --num-threads")
        if self._by_transforms:
            check_programs("gmm-decode-faster-regtree-mllr", "fstconvert")
        if options.find_speakers and (options.transform_dir or options.enrolled):
            raise KaldiMllrError(
                "--find-speakers makes new speakers.\nDrop --transform-dir and --enrolled."
            )
        if options.find_speakers:
            check_apart(self.dir / "grouped", self.data)
        if options.enrolled:
            if options.transform_dir:
                raise KaldiMllrError("--enrolled brings its own transforms.\nDrop --transform-dir.")
            if options.si_dir:
                log.warning("--si-dir has no effect, since the enrolment makes the first pass")
            tree = Path(options.enrolled, "regtree")
            regtree = options.regtree or (plain(tree) if tree.exists() else None)
            return replace(options, si_dir=None, regtree=regtree)
        if options.stage > 0 and not options.si_dir:
            existing(si_dir := f"{self.dir}.si", "lat.1.gz", "Give --stage 0, which makes it.")
            log.info("--stage %d reuses the first pass in %s.", options.stage, si_dir)
            return replace(options, si_dir=si_dir)
        return options

    def _check_inputs(self, passes: Passes, options: DecodeOptions) -> Corpus:
        model, schedule = passes.model, passes.schedule
        assert model.exp
        check_graph(self.graph, model.model)
        corpus = adapting.checked_corpus(self.data, self.graph, model.exp, options.transform_dir)
        if options.si_dir:
            scoring.check_lattices(options.si_dir, model.model)
        if options.enrolled:
            store = EnrolmentDir(options.enrolled, model.model.gmms)
            if strangers := [name for name in corpus.spk2utt if name not in store]:
                said = "not enrolled in %s, so adapted to as usual: %s"
                log.warning(said, options.enrolled, first_few(strangers))
        if not options.find_speakers:
            suggest_for_labels(corpus, "--find-speakers true")
        if options.keep_gmms and model.options.space == "model":
            # Until speakers are found, their number is unknown.
            speakers = 1 if options.find_speakers else len(corpus.spk2utt)
            check_room(self.dir, model.model.gmms, speakers, "drop --keep-gmms")
        additions = {
            "rescoring with heavy-tailed densities": schedule.limit > 1
            and not schedule.searches(2),
            "a narrow first pass": not (options.si_dir or options.enrolled),
        }
        others = [name for name, is_added in additions.items() if is_added]
        model.log_additions(options, schedule.limit, others, _PLAINLY)
        return corpus

    def _decode(self, out: OutDir, options: DecodeOptions) -> None:
        passes, _ = self._open(options)
        corpus, baseline = self._check_inputs(passes, options), {}
        if options.baseline:
            baseline = scoring.baseline_words(options.baseline, options.acwt, corpus.utt2spk)
        with out.staging() as staged, Jobs(self, self.dir) as jobs:
            speakers, failed = list(corpus.spk2utt), dict(corpus.left_out)
            step: dict[str, Any] = {"si_dir": options.si_dir, "regtree": None}
            if not options.find_speakers:
                jobs.split(self.data)
                write_lines(staged / "utt2spk", corpus.utt2spk)
            if passes.model.options.estimated_in == "model":
                step["regtree"] = adapting.place_tree(passes.model, staged, jobs)

            def label(folder: Path, adapted: bool) -> None:
                self._run_jobs(jobs, folder.name, folder, step | {"labelling_passes": int(adapted)})
                step.update(si_dir=str(folder), done=int(adapted))

            if options.find_speakers:
                speakers, failed = adapting.find_speakers(
                    jobs, passes.model, self.data, label, staged
                )
            failed |= self._run_jobs(jobs, "decode", staged, step)
            first = "unadapted" if options.find_speakers else "decode"
            scoring.write_words(
                staged,
                self.graph,
                None if options.skip_scoring else self.data / "text",
                adapted=scoring.joined_words(jobs.work.glob("words.decode.*")),
                first_pass=scoring.joined_words(jobs.work.glob(f"first.{first}.*")),
                baseline=baseline,
            )
            adapting.summarise(staged, speakers, failed, len(corpus.utt2spk.keys() | failed))
            counts = Counter(record["passes"] for record in read_details(staged).values())
            took = (f"{n} for {counted(counts[n], 'speaker')}" for n in sorted(counts))
            log.info("Adapted passes: %s.", ", ".join(took))
            earlier = (*scoring.LATTICES, *scoring.WORDS, "pass[0-9]*/**/*")
            adapting.publish(out, staged, self.data, *earlier)

    def _run_jobs(self, jobs: Jobs, name: str, out: Path, step: dict[str, Any]) -> dict[str, str]:
        """A narrow first pass goes to <decode-dir>.si even if a later one fails, for --stage."""
        if step["si_dir"] or self.options.enrolled:
            return jobs.run(name, out, **step)
        with OutDir(Path(f"{self.dir}.si")) as si, si.staging() as staged:
            try:
                return jobs.run(name, out, si_out=staged, **step)
            finally:
                if all(path.exists() for path in jobs.files(staged, "lat.{}.gz")):
                    jobs.write_count(staged)
                    si.publish(staged, *scoring.LATTICES)

    def job(
        self,
        job: Job,
        si_dir: str | None,
        regtree: str | None,
        si_out: str | None = None,
        done: int = 0,
        labelling_passes: int | None = None,
    ) -> None:
        """Takes its speakers from the first pass to the tables. ``done`` counts the adapted passes
        behind ``si_dir``. With ``labelling_passes`` it only labels the speech, to find speakers."""
        options = replace(self.options, si_dir=si_dir, regtree=regtree)
        passes, space = self._open(options)
        if labelling_passes is not None:
            passes.schedule = replace(passes.schedule, limit=labelling_passes)
        keys, load = _job_speakers(job, passes.model, options)
        kind = RegtreeSearch if self._by_transforms else LatticeSearch
        search = kind(job, passes, self.graph, options, keys, Path(si_out) if si_out else None)
        progress = passes.run(list(keys), load, search, done)
        for name, words in (("first", search.first_best), ("words", search.best)):
            write_lines(job.work_file(name), {key: " ".join(line) for key, line in words.items()})
        if labelling_passes is not None:
            search.lattices.save(job.file("lat.{}.gz"), level=1)
            search.write_alignments(job.file("ali.{}"))
            return
        search.write_lattices(job.file("lat.{}.gz"))
        lost = (key for listed in keys.values() for key in listed if key not in search.best)
        job.failed |= dict.fromkeys(lost, "no lattice, since the search failed; widen --beam")

        def final(name: str) -> Adaptation:
            speaker = load(name)
            adaptation = passes.final(speaker, progress[name], search, space == "model")
            return adapting.from_plain_features(speaker, adaptation)

        tables = _table_names(passes.model, options, space)
        with adapting.job_tables(job, passes.model, options.binary, *tables) as writer:
            results = ordered_map(final, keys, options.num_threads)
            for name in keys:
                writer.put(name, next(results))


def _table_names(model: OpenedModel, options: DecodeOptions, space: str) -> list[str]:
    dim, classes = model.model.gmms.dim, model.adapter.context.tree.num_classes
    is_small = 4 * classes * dim * (dim + 1) < _SMALL_BYTES
    is_written = {
        "trans": space != "model" or options.transform_dir or options.enrolled,
        "xforms": space != "feature" and (options.keep_gmms or is_small),
        "gmms": space != "feature" and options.keep_gmms,
    }
    return [name for name in is_written if is_written[name]]


def _job_speakers(
    job: Job, model: OpenedModel, options: DecodeOptions
) -> tuple[dict[str, list[str]], Callable[[str], Speaker]]:
    """Each speaker's usable utterances, and what loads a speaker for a pass."""
    assert model.exp
    source = FolderReader(model.exp, job.data, None, options.transform_dir)
    source.with_raws = bool(options.enrolled)
    speakers = job.speakers(source)
    keys = {name: [k for k in source.spk2utt[name] if k not in job.failed] for name in speakers}
    if not options.enrolled:
        return keys, speakers.__getitem__
    store = EnrolmentDir(options.enrolled, model.model.gmms)

    def enrolled(name: str) -> Speaker:
        state = EnrolmentState(model, *load_enrolment(model, store, name))
        return state.with_mean_as_transform(speakers[name])

    return keys, enrolled
