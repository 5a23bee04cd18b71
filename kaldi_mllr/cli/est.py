from dataclasses import dataclass

from ..adapt.estimator import SpeakerAdapter
from ..adapt.one_pass import UPDATE_TYPES, fmllr_options
from ..base.option import option
from ..corpus.checks import UtteranceChecker
from ..corpus.tables import TableOptions, table_speakers
from ..errors import KaldiMllrError
from ..methods.options import Options
from ..tasks.outputs import OutputOptions, adapt_and_write
from .command import Command


@dataclass(frozen=True, kw_only=True)
class EstOptions(OutputOptions):
    dry_run: bool = option(False, "Check the options, model, tree and prior, and stop.")
    fmllr_update_type: str = option("full", "Feature space: as for gmm-est-fmllr.", UPDATE_TYPES)
    fmllr_min_count: float | None = option(
        None, "Feature space: Kaldi's name for --mllr-min-count."
    )


def run(args: list[str], options: Options, tables: TableOptions, output: EstOptions) -> None:
    """Estimate transforms from Kaldi's tables, in place of gmm-est-regtree-mllr.

    With --space=feature it writes one matrix a speaker, in place of gmm-est-fmllr.
    """
    model, feats, posts, tree, xforms = args
    if output.fmllr_update_type != "full" or output.fmllr_min_count is not None:
        if options.space != "feature":
            raise KaldiMllrError(
                "the --fmllr options are for feature transforms.\nAdd --space=feature."
            )
        options = fmllr_options(options, output.fmllr_update_type)
        if output.fmllr_min_count is not None:
            options = options.updated(mllr_min_count=output.fmllr_min_count)
    adapter = SpeakerAdapter(model, tree, options)
    if output.dry_run:
        return
    checker = UtteranceChecker(adapter.model, model)
    speakers = table_speakers(checker, feats, posts, tables, options.space)
    adapt_and_write(adapter, speakers, checker, xforms, output)


COMMAND = Command(
    run,
    "<model> <feats-rspecifier> <post-rspecifier> <regtree> <xforms-wspecifier>",
    "kaldi-mllr est --spk2utt=ark:tables/spk2utt exp/tri1/final.mdl ark:tables/feats.ark "
    "ark:tables/post.ark exp/tri1/regtree ark:mllr.ark",
    (Options, TableOptions, EstOptions),
)
