import contextlib
import logging
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ..acoustic.model import Gmms, Model
from ..adapt.estimator import SpeakerAdapter
from ..adapt.one_pass import UPDATE_TYPES, FoldOptions, PassAdapter, fmllr_adapter, fmllr_options
from ..adapt.schedule import doubt
from ..base.option import option
from ..base.parallel import ordered_map
from ..base.spool import Spool
from ..corpus.checks import UtteranceChecker, check_same_shape
from ..corpus.speaker import LoadedSpeaker
from ..corpus.tables import TableOptions, speaker_list, table_speakers
from ..errors import KaldiMllrError
from ..io.kaldi.matrix import matrix_parts
from ..io.kaldi.model import GMMS, read_model
from ..io.kaldi.tables import open_table, streaming_writer
from ..io.text import read_symbols
from ..methods.options import Options
from ..regtree.tree import RegressionTree
from ..speaker.adaptation import Adaptation
from ..speaker.scores import SpeakerScores
from ..tasks.outputs import OutputOptions, ResultWriter, on_plain_features
from .command import Command

log = logging.getLogger(__name__)
PutScores = Callable[[LoadedSpeaker, SpeakerScores], None]


@dataclass(frozen=True, kw_only=True)
class ScoreInputs(TableOptions):
    posteriors: str | None = option(None, "Rspecifier of the posteriors to adapt on.")
    gmms: str | None = option(None, "Instead: rspecifier of each speaker's adapted GMMs.")
    initial: str | None = option(None, "Rspecifier of an earlier pass's --write-trans.")
    regtree: str | None = option(None, "The regression tree. By default a new one.")
    fmllr: bool | None = option(
        None, "In model space: estimate a feature transform first. By default true for auto."
    )
    fmllr_update_type: str = option("full", "As for steps/decode_fmllr.sh.", UPDATE_TYPES)
    fmllr_prior: str | None = option(None, "A feature-space prior for that transform.")
    adapt_model: str | None = option(None, "The model for feature transforms. By default <model>.")
    alignment_model: str | None = option(
        None,
        "For a SAT model without --initial: final.alimdl, which fits the features as they are.",
    )
    pass_of: str | None = option(
        None,
        "File of each speaker's pass number, for --descend. By default 1; with 0 the speaker is "
        "not adapted to.",
    )


@dataclass(frozen=True, kw_only=True)
class ScoreOutputs(OutputOptions):
    write_xforms: str | None = option(None, "Wspecifier for MLLR transforms.")
    write_trans: str | None = option(None, "Wspecifier for feature transforms.")


def make_pass_adapter(
    model: Model,
    tree: RegressionTree | str | None,
    options: Options,
    folds: FoldOptions,
    inputs: ScoreInputs,
) -> PassAdapter:
    """Building it checks the options and the files that they name."""
    if options.supervised is None:
        options = replace(options, supervised=False)
    fmllr = None
    with_fmllr = options.entry.features_first if inputs.fmllr is None else inputs.fmllr
    if with_fmllr or options.space == "feature":
        chosen = fmllr_options(options, inputs.fmllr_update_type, inputs.fmllr_prior)
        fmllr = fmllr_adapter(inputs.adapt_model or model, chosen)
        if (fmllr.model.gmms.num_pdfs, fmllr.model.gmms.dim) != (
            model.gmms.num_pdfs,
            model.gmms.dim,
        ):
            raise KaldiMllrError(
                f"{inputs.adapt_model} has other pdfs or dimensions than the final model.\n"
                "Give models that were trained with one tree."
            )
    elif inputs.fmllr_update_type not in ("full", "none"):
        log.warning("--fmllr-update-type has no effect, since no feature transform is estimated")
    if fmllr and options.space == "feature":
        return PassAdapter(fmllr, None, folds)
    return PassAdapter(SpeakerAdapter(model, tree, options), fmllr, folds)


@contextlib.contextmanager
def _score_writer(wspecifier: str, pdfs: int, binary: bool) -> Iterator[PutScores]:
    with streaming_writer(wspecifier, matrix_parts, binary) as put:

        def put_speaker(speaker: LoadedSpeaker, scores: SpeakerScores) -> None:
            for number, utterance in enumerate(speaker.utterances):
                shape = (len(utterance.features), pdfs)
                put(utterance.key, (shape, scores.blocks(number, utterance.features)))

        yield put_speaker


def _score_as_given(
    gmms: Gmms, speakers: Iterator[LoadedSpeaker], inputs: ScoreInputs, put: PutScores
) -> None:
    if not inputs.gmms:
        scores = SpeakerScores.of(gmms)
        for speaker in speakers:
            put(speaker, scores)
        return
    wanted = speaker_list(inputs.spk2utt) if inputs.spk2utt else None
    with open_table(inputs.gmms, GMMS, wanted) as table:
        for speaker in speakers:
            if (found := table.get(speaker.key)) is None:
                raise KaldiMllrError(
                    f'{inputs.gmms} has no GMMs for "{speaker.key}".\n'
                    "Give the --spk2utt that they were estimated with."
                )
            what = f'"{speaker.key}" in {inputs.gmms}'
            put(speaker, SpeakerScores.of(check_same_shape(found, gmms, what)))


def _adapt_and_score(
    passes: PassAdapter,
    gmms: Gmms,
    speakers: Iterator[LoadedSpeaker],
    inputs: ScoreInputs,
    workers: int,
    scoring: bool,
) -> Iterator[tuple[LoadedSpeaker, Adaptation, SpeakerScores | None]]:
    numbers = read_symbols(inputs.pass_of) if inputs.pass_of else {}
    start = None
    if inputs.alignment_model:
        first = read_model(inputs.alignment_model).gmms
        model = (passes.fmllr or passes.adapter).model.gmms
        start = Adaptation(refined=check_same_shape(first, model, inputs.alignment_model))

    def work(speaker: LoadedSpeaker) -> tuple[Adaptation, SpeakerScores | None]:
        number, initial = numbers.get(speaker.key, 1), speaker.initial or start
        scores = None
        if not number:
            adaptation = passes.adapt(Spool())
            scores = SpeakerScores.of(start.refined if start and start.refined else gmms)
        elif scoring:
            adaptation, scores = passes.scores(speaker.utterances, initial, number)
            if passes.adapter.options.space == "feature":
                # --adapt-model may be another than the one to score with.
                scores = SpeakerScores.of(gmms, adaptation.feature_transform)
        else:
            adaptation = passes.adapt(speaker.utterances, initial, number)
        adaptation = adaptation.with_details(passes=number, doubt=doubt(speaker.utterances))
        return on_plain_features(adaptation, speaker), scores

    waiting: deque[LoadedSpeaker] = deque()

    def queued() -> Iterator[LoadedSpeaker]:
        for speaker in speakers:
            waiting.append(speaker)
            yield speaker

    results = ordered_map(work, queued(), workers, lambda speaker: speaker.utterances.in_memory)
    with contextlib.closing(results):
        for adaptation, scores in results:
            yield waiting.popleft(), adaptation, scores


def run(
    args: list[str], options: Options, folds: FoldOptions, inputs: ScoreInputs, output: ScoreOutputs
) -> None:
    """Write adapted log-likelihoods, for latgen-faster-mapped and lattice-rescore-mapped.

    With --posteriors from a decoding pass, each utterance is scored under a model adapted on the
    speaker's other speech. The --write options give the adaptation from all of the speech. With
    --gmms instead, speakers are scored under those, and with neither under <model> itself.
    """
    name, feats, *scored = args
    written = (output.write_xforms, output.write_trans, output.write_gmms, output.write_details)
    if not inputs.posteriors and (any(written) or not scored):
        raise KaldiMllrError(
            "without --posteriors there are only log-likelihoods to write.\n"
            "Give <loglikes-wspecifier> and no --write option, or give --posteriors."
        )
    if inputs.posteriors and inputs.gmms:
        raise KaldiMllrError("--posteriors and --gmms do not go together.\nDrop one of them.")
    model = read_model(name)
    checker = UtteranceChecker(model, name)
    speakers = table_speakers(checker, feats, inputs.posteriors, inputs, "feature", scoring=True)
    with contextlib.ExitStack() as stack:
        put, writer = None, None
        if scored:
            put = stack.enter_context(_score_writer(scored[0], model.gmms.num_pdfs, output.binary))
        if not inputs.posteriors:
            assert put
            _score_as_given(model.gmms, speakers, inputs, put)
        else:
            passes = make_pass_adapter(model, inputs.regtree, options, folds, inputs)
            if output.write_trans and options.space == "model" and not passes.fmllr:
                raise KaldiMllrError("no feature transform is estimated.\nAdd --fmllr=true.")
            writer = ResultWriter(passes.adapter, output, output.write_xforms, output.write_trans)
            stack.enter_context(writer)
            for speaker, adaptation, scores in _adapt_and_score(
                passes, model.gmms, speakers, inputs, output.num_threads, bool(put)
            ):
                writer.put(speaker.key, adaptation)
                if put and scores:
                    put(speaker, scores)
    if writer:
        writer.log_summary(checker.used, checker.skipped)
    if scored:
        log.info("Scored %d utterances (%d skipped).", checker.used, checker.skipped)


COMMAND = Command(
    run,
    "<model> <feats-rspecifier> [<loglikes-wspecifier>]",
    "kaldi-mllr score --spk2utt=ark:tables/spk2utt --posteriors=ark:tables/post.ark "
    "exp/tri1/final.mdl ark:tables/feats.ark ark:loglikes.ark",
    (Options, FoldOptions, ScoreInputs, ScoreOutputs),
)
