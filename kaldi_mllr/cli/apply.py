import logging
from dataclasses import dataclass, replace

from ..base.option import OptionGroup, option
from ..corpus.adaptations import adaptations_of
from ..errors import KaldiMllrError
from ..io.kaldi.model import read_model, write_gmms, write_model
from ..io.kaldi.regtree import read_tree
from ..io.kaldi.tables import open_table, table_writer
from .command import command

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ApplyOptions(OptionGroup):
    speaker: str | None = option(None, "Write this speaker's whole model to the file <out>.")
    binary: bool = option(True, 'Write in binary mode, unless a wspecifier says "t".')


@command(
    "<model> <regtree> <xforms-rspecifier> <out>",
    "kaldi-mllr apply exp/tri1/final.mdl exp/tri1/regtree ark:mllr.ark ark:gmms.ark",
)
def run(model_file: str, regtree: str, xforms: str, out: str, *, options: ApplyOptions) -> None:
    """Turn transforms into per-speaker GMMs for gmm-latgen-map, or into one speaker's model.

    <out> is a wspecifier, or with --speaker a file such as final.mdl. The table may also be one of
    GMMs, which for --method=auto hold more than the transforms do.
    """
    model, tree = read_model(model_file), read_tree(regtree)
    form = adaptations_of(model.gmms, tree, in_features=False)
    classes = tree.classes_of(model.gmms, regtree)
    if options.speaker is not None:
        with open_table(xforms, form, {options.speaker}) as table:
            if (chosen := table.get(options.speaker)) is None:
                raise KaldiMllrError(
                    f'{xforms} has no speaker "{options.speaker}".\n"kaldi-mllr info" lists them.'
                )
        write_model(out, replace(model, gmms=chosen.gmms(model.gmms, classes)), options.binary)
        log.info('Wrote the model of "%s".', options.speaker)
        return
    done = 0
    with (
        table_writer(out, write_gmms, options.binary) as put,
        open_table(xforms, form) as table,
    ):
        for key, adaptation in table:
            put(key, adaptation.gmms(model.gmms, classes))
            done += 1
        if not done:
            raise KaldiMllrError(f'{xforms} is empty.\nEstimate transforms with "kaldi-mllr est".')
    log.info("Wrote the GMMs of %d speakers.", done)
