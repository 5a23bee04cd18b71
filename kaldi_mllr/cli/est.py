import contextlib
from dataclasses import dataclass

from ..adapt.model import FmllrOptions, OpenedModel
from ..adapt.outputs import OutputOptions, TableWriter
from ..adapt.runner import map_speakers
from ..adapt.task import adapt_task
from ..base.options import option
from ..errors import KaldiMllrError
from ..estimators.options import Options
from ..kaldi.checks import UtteranceChecker
from ..kaldi.specifiers import parse_wspecifier
from ..kaldi.table_speakers import TableOptions, table_speakers
from .command import command


@dataclass(frozen=True, kw_only=True)
class EstOptions(OutputOptions):
    dry_run: bool = option(False, "Check the options, model, tree and prior, and stop.")
    fmllr_update_type: str = FmllrOptions.same("fmllr_update_type")
    fmllr_min_count: float | None = option(
        None, "Feature space: Kaldi's name for --mllr-min-count."
    )


@command(
    "<model> <feats-rspecifier> <post-rspecifier> <regtree> <xforms-wspecifier>",
    "kaldi-mllr est --spk2utt=ark:tables/spk2utt exp/tri1/final.mdl ark:tables/feats.ark "
    "ark:tables/post.ark exp/tri1/regtree ark:mllr.ark",
    leading="spk2utt post-type method space write-gmms",
    shows_methods=True,
)
def run(
    name: str,
    feats: str,
    posts: str,
    tree: str,
    xforms: str,
    *,
    options: Options,
    tables: TableOptions,
    output: EstOptions,
) -> None:
    """Estimate transforms from Kaldi's tables, in place of gmm-est-regtree-mllr.

    With --space=feature it writes one matrix a speaker, in place of gmm-est-fmllr. Only a method
    without a feature-space form of its own, such as wpc, then reads <regtree>.
    """
    if output.fmllr_update_type != "full" or output.fmllr_min_count is not None:
        if options.space != "feature":
            raise KaldiMllrError(
                "the --fmllr options are for feature transforms.\nAdd --space=feature."
            )
        if output.fmllr_min_count is not None:
            options = options.updated(mllr_min_count=output.fmllr_min_count)
    fmllr = FmllrOptions(fmllr_update_type=output.fmllr_update_type)
    model = OpenedModel(name, options, tree, fmllr)
    if output.dry_run:
        return
    checker = UtteranceChecker(model.model, name)
    speakers = table_speakers(checker, feats, posts, tables, options.space)
    parse_wspecifier(xforms)
    specifiers = (None, xforms) if options.space == "feature" else (xforms, None)
    results = map_speakers(adapt_task(model).run, speakers, output.num_threads)
    with contextlib.closing(results), TableWriter(model, output, *specifiers) as writer:
        for result in results:
            writer.put(result.key, result.adaptation)
    writer.log_summary(checker.used, checker.skipped)
