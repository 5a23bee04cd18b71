import logging
from dataclasses import dataclass

from ..base.options import OptionGroup, option
from ..errors import KaldiMllrError
from ..evaluate.report import plot, render, with_statistics
from ..evaluate.sources import CURE, read_result
from ..kaldi.files import write_bytes
from .command import command

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ReportOptions(OptionGroup):
    write_plot: str | None = option(None, "Also write the main plot, as .png or else as SVG.")


@command("<result> <html-out>", "kaldi-mllr report result.json report.html")
def run(source: str, html_out: str, *, options: ReportOptions) -> None:
    """Make one self-contained HTML page of error rates, each speaker's gain, and transforms.

    <result> is the file from evaluate --write-result, or a folder that decode, align, adapt or
    local/decode_mllr.sh wrote.
    """
    try:
        result = read_result(source)
        page = render(result)
        if options.write_plot:
            if not all(row["words"] for row in result["rows"]):
                raise KaldiMllrError(f"{source} has no error rates.\nDrop --write-plot.")
            kind = "png" if options.write_plot.endswith(".png") else "svg"
            write_bytes(options.write_plot, plot(with_statistics(result["rows"]), kind))
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise KaldiMllrError(f"{source} is incomplete or damaged ({error!r}).\n{CURE}") from error
    write_bytes(html_out, page)
    log.info("Wrote %s.", html_out)
