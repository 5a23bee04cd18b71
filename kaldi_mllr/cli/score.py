import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

from ..adapt.model import FmllrOptions, TreeOption
from ..adapt.outputs import OutputOptions, TableWriter
from ..adapt.schedule import FoldOptions
from ..adapt.score import Scoring
from ..adapt.scores import SpeakerScores
from ..base.options import option
from ..errors import KaldiMllrError
from ..estimators.options import Options
from ..gmm.model import Gmms
from ..kaldi.checks import UtteranceChecker, check_same_shape
from ..kaldi.matrix import matrix_parts
from ..kaldi.model import GMMS, read_model
from ..kaldi.speaker import Speaker
from ..kaldi.table_speakers import TableOptions, speaker_list, table_speakers
from ..kaldi.tables import open_table, streaming_writer
from ..kaldi.text import read_lists, read_symbols
from .command import command

log = logging.getLogger(__name__)
Scores = Iterator[tuple[Speaker, SpeakerScores | None]]


@dataclass(frozen=True, kw_only=True)
class ScoreInputs(TreeOption, TableOptions):
    posteriors: str | None = option(None, "Rspecifier of the posteriors to adapt on.")
    gmms: str | None = option(
        None, "In place of --posteriors: rspecifier of each speaker's adapted GMMs."
    )
    initial: str | None = option(None, "Rspecifier of an earlier pass's --write-trans.")
    enrolled: str | None = option(None, "With --posteriors: an enrolment folder to start from.")
    pass_of: str | None = option(
        None,
        'File of lines "<speaker> <pass number>", for --descend. By default 1. A speaker with 0 '
        "is left unadapted.",
    )


@dataclass(frozen=True, kw_only=True)
class ScoreOutputs(OutputOptions):
    write_xforms: str | None = option(None, "Wspecifier for MLLR transforms.")
    rescoring: bool = option(
        False, "Score only what is in the lattices of --posteriors, with heavy-tailed densities."
    )
    drafts: str | None = option(
        None,
        "File of the speakers whose lattices will be rescored. For them, a large model is replaced "
        "by a small stand-in.",
    )
    write_trans: str | None = option(None, "Wspecifier for feature transforms.")


def _as_given(gmms: Gmms, speakers: Iterator[Speaker], inputs: ScoreInputs) -> Scores:
    if not inputs.gmms:
        yield from zip(speakers, repeat(SpeakerScores.of(gmms)))
        return
    wanted = speaker_list(inputs.spk2utt) if inputs.spk2utt else None
    with open_table(inputs.gmms, GMMS, wanted) as table:
        for speaker in speakers:
            if (adapted := table.get(speaker.key)) is None:
                raise KaldiMllrError(
                    f'{inputs.gmms} has no GMMs for "{speaker.key}".\n'
                    "Give the --spk2utt that they were estimated with."
                )
            what = f'"{speaker.key}" in {inputs.gmms}'
            yield speaker, SpeakerScores.of(check_same_shape(adapted, gmms, what))


@command(
    "<model> <feats-rspecifier> [<loglikes-wspecifier>]",
    "kaldi-mllr score --spk2utt=ark:tables/spk2utt --posteriors=ark:tables/post.ark "
    "exp/tri1/final.mdl ark:tables/feats.ark ark:loglikes.ark",
    leading="spk2utt posteriors gmms cv-folds",
)
def run(
    name: str,
    feats: str,
    loglikes_out: str = "",
    *,
    options: Options,
    folds: FoldOptions,
    fmllr: FmllrOptions,
    inputs: ScoreInputs,
    output: ScoreOutputs,
) -> None:
    """Write adapted log-likelihoods, for latgen-faster-mapped and lattice-rescore-mapped.

    With --posteriors from a decoding pass, each utterance is scored under a model adapted on the
    speaker's other speech. The --write options give the adaptation from all of the speech. With
    --gmms instead, speakers are scored under those, and with neither under <model> itself.
    --num-threads spreads the speakers only if no log-likelihoods are written.
    """
    written = (output.write_xforms, output.write_trans, output.write_gmms, output.write_details)
    if not inputs.posteriors and (any(written) or not loglikes_out):
        raise KaldiMllrError(
            "without --posteriors there are only log-likelihoods to write.\n"
            "Give <loglikes-wspecifier> and no --write option, or give --posteriors."
        )
    if inputs.posteriors and inputs.gmms:
        raise KaldiMllrError("--posteriors and --gmms do not go together.\nDrop one of them.")
    if output.drafts and (output.rescoring or output.write_xforms or output.write_gmms):
        raise KaldiMllrError(
            "--drafts gives scores to search with, and no result to keep.\n"
            "Drop it, or drop --rescoring, --write-xforms and --write-gmms."
        )
    model = read_model(name)
    checker = UtteranceChecker(model, name)
    speakers = table_speakers(
        checker,
        feats,
        inputs.posteriors,
        inputs,
        "feature",
        scoring=True,
        with_lattice_pdfs=output.rescoring,
    )
    with contextlib.ExitStack() as stack:
        scored, writer = _as_given(model.gmms, speakers, inputs), None
        if loglikes_out:
            put = stack.enter_context(streaming_writer(loglikes_out, matrix_parts, output.binary))
        if inputs.posteriors:
            drafts = read_lists(output.drafts) if output.drafts else ()
            task = Scoring(model, options, folds, inputs.regtree, fmllr, inputs.enrolled, drafts)
            if output.write_trans and options.space == "model" and not task.model.fmllr:
                raise KaldiMllrError("no feature transform is estimated.\nAdd --fmllr=true.")
            writer = TableWriter(task.model, output, output.write_xforms, output.write_trans)
            numbers = read_symbols(inputs.pass_of) if inputs.pass_of else {}
            stack.enter_context(writer)
            scored = task.score_speakers(
                speakers, numbers, bool(loglikes_out), output.num_threads, writer
            )
        for speaker, scores in scored:
            if not (scores and loglikes_out):
                continue
            speech, num_pdfs = speaker.utterances, model.gmms.num_pdfs
            matrices = (
                scores.lattice_blocks(speech, num_pdfs)
                if all(utterance.lattice_pdfs for utterance in speech)
                else (
                    scores.blocks(number, utterance.features)
                    for number, utterance in enumerate(speech)
                )
            )
            for utterance, blocks in zip(speech, matrices, strict=True):
                put(utterance.key, ((len(utterance.features), num_pdfs), blocks))
            # Or this speaker's models would be held while the next one's are made.
            del scores, matrices
    if writer:
        writer.log_summary(checker.used, checker.skipped)
    if loglikes_out:
        log.info("Scored %d utterances (%d skipped).", checker.used, checker.skipped)
