import logging
from dataclasses import dataclass, replace
from typing import Any

from ..adapt.model import OpenedModel
from ..base.options import OptionGroup, option
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from ..estimators.method import SPACES
from ..estimators.options import Options
from ..estimators.predictive import nearest_transform
from ..kaldi.adaptations import adaptations_of
from ..kaldi.files import write_object
from ..kaldi.matrix import write_array
from ..kaldi.model import write_gmms, write_model
from ..kaldi.tables import open_table, table_writer
from .command import command

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ApplyOptions(OptionGroup):
    speaker: str | None = option(None, "Write this speaker's whole model to the file <out>.")
    space: str = option(
        "model",
        "With feature, write the one feature transform that comes closest to each adapted model.",
        SPACES,
    )
    silence_phones: str | None = Options.same("silence_phones")
    binary: bool = option(True, 'Write in binary mode, unless a wspecifier says "t".')


@command(
    "<model> <regtree> <xforms-rspecifier> <out>",
    "kaldi-mllr apply exp/tri1/final.mdl exp/tri1/regtree ark:mllr.ark ark:gmms.ark",
)
def run(model_file: str, regtree: str, xforms: str, out: str, *, options: ApplyOptions) -> None:
    """Turn transforms into GMMs for gmm-latgen-map, one speaker's model, or feature transforms.

    <out> is a wspecifier, or with --speaker a file such as final.mdl. The table may also be one of
    GMMs, which for --method=auto hold more than the transforms do.
    """
    in_features = options.space == "feature"
    silence = options.silence_phones if in_features else ""
    opened = OpenedModel(model_file, Options(method="full", silence_phones=silence), regtree)
    form = adaptations_of(opened.model.gmms, opened.tree, in_features=False)
    what = "feature transform" if in_features else "model"

    def applied(key: str, adaptation: Adaptation) -> Any:
        if not in_features:
            return opened.gmms(adaptation)
        if (matrix := nearest_transform(opened.adapter.context, adaptation)) is None:
            raise KaldiMllrError(
                f'no feature transform fits "{key}" in {xforms}.\nEstimate that speaker again.'
            )
        return matrix

    if options.speaker is not None:
        with open_table(xforms, form, {options.speaker}) as table:
            if (chosen := table.get(options.speaker)) is None:
                raise KaldiMllrError(
                    f'{xforms} has no speaker "{options.speaker}".\n"kaldi-mllr info" lists them.'
                )
        result = applied(options.speaker, chosen)
        if in_features:
            write_object(out, write_array, result, options.binary)
        else:
            write_model(out, replace(opened.model, gmms=result), options.binary)
        log.info('Wrote the %s of "%s".', what, options.speaker)
        return
    done, write = 0, write_array if in_features else write_gmms
    with table_writer(out, write, options.binary) as put, open_table(xforms, form) as table:
        for key, adaptation in table:
            put(key, applied(key, adaptation))
            done += 1
        if not done:
            raise KaldiMllrError(f'{xforms} is empty.\nEstimate transforms with "kaldi-mllr est".')
    log.info("Wrote the %ss of %d speakers.", what, done)
