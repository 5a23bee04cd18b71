from dataclasses import dataclass

from ..adapt.estimator import SpeakerAdapter
from ..adapt.outputs import OutputOptions, adapt_and_write
from ..base.option import option
from ..data.checks import UtteranceChecker
from ..data.tables import TableOptions, table_speakers
from ..methods.options import Options
from .command import Command


@dataclass(frozen=True, kw_only=True)
class EstOptions(OutputOptions):
    dry_run: bool = option(False, "Check the options, model, tree and prior, and stop.")


def run(args: list[str], options: Options, tables: TableOptions, output: EstOptions) -> None:
    """Estimate transforms from Kaldi's tables, in place of gmm-est-regtree-mllr.

    With --space=feature it writes one matrix a speaker, in place of gmm-est-fmllr.
    """
    model, feats, posts, tree, xforms = args
    adapter = SpeakerAdapter(model, tree, options)
    if output.dry_run:
        return
    checker = UtteranceChecker(adapter.model, model)
    speakers = table_speakers(checker, feats, posts, tables, options.space)
    adapt_and_write(adapter, speakers, checker, xforms, output)


COMMAND = Command(
    run,
    "<model> <feats-rspecifier> <post-rspecifier> <regtree> <xforms-wspecifier>",
    "kaldi-mllr est --spk2utt=ark:spk2utt final.mdl ark:feats.ark ark:post.ark "
    "regtree ark:mllr.ark",
    (Options, TableOptions, EstOptions),
)
