import logging
from dataclasses import dataclass, replace
from pathlib import Path

from ..adapt.estimator import SpeakerAdapter
from ..adapt.folder_defaults import with_folder_prior
from ..base.option import option
from ..corpus.folders import FolderOptions, FolderReader
from ..errors import KaldiMllrError
from ..io.exp_dir import ExpDir
from ..io.files import plain, write_bytes
from ..io.kaldi.regtree import write_tree
from ..methods.options import Options
from ..search.decoder import Decoder, DecoderOptions
from ..tasks.outputs import OutputOptions, adapt_and_write
from ..tasks.passes import PassOptions, Unsupervised
from .command import Command

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class AdaptOptions(FolderOptions):
    spk2utt: str | None = option(None, "Adapt on these utterances, not on all of the data folder.")


def run(
    args: list[str],
    options: Options,
    inputs: AdaptOptions,
    output: OutputOptions,
    passes: PassOptions,
    search: DecoderOptions,
) -> None:
    """Adapt to each speaker of a data folder, with no Kaldi program.

    <data-dir> has features or audio, as for decode. <ali-dir> holds ali.*.gz or post.*.gz. If it is
    a graph's folder instead, the speech is decoded first and adapted to without transcripts.
    <out-dir> gets xforms.ark, gmms.ark,
    regtree and details.jsonl; in feature space, trans.1 and num_jobs for --transform-dir.
    """
    exp, labels, out = ExpDir(args[0]), Path(args[2]), Path(args[3])
    decoding = (labels / "HCLG.fst").exists()
    folders = FolderReader(exp, args[1], None if decoding else labels, inputs.transform_dir, inputs)
    options = with_folder_prior(exp, exp.model.gmms, options)
    adapter = SpeakerAdapter.for_folder(exp, inputs.regtree, options)
    given = [Path(name).resolve() for name in (*args[:3], inputs.transform_dir) if name]
    if out.resolve() in given or any(out.glob("*.1.gz")):
        raise KaldiMllrError(
            f"{out} is one of the inputs, or holds another step's work.\n"
            "Give a folder of its own for the output."
        )
    if not decoding:
        passes.refuse()
        if search != DecoderOptions():
            log.warning("the decoder's options have no effect, since there are alignments")
    out.mkdir(parents=True, exist_ok=True)
    in_features = options.space == "feature"
    xforms = f"ark:{plain(out / ('trans.1' if in_features else 'xforms.ark'))}"
    output = replace(
        output,
        write_details=output.write_details or plain(out / "details.jsonl"),
        write_gmms=output.write_gmms or (None if in_features else f"ark:{plain(out / 'gmms.ark')}"),
    )
    unsupervised = None
    if decoding:
        unsupervised = Unsupervised(adapter, Decoder(labels, exp, search), passes, exp)
    speakers = folders.speakers(options.space, inputs.spk2utt)
    adapt_and_write(adapter, speakers, folders.checker, xforms, output, unsupervised)
    for stale in ("xforms.ark", "gmms.ark") if in_features else ("trans.1",):
        (out / stale).unlink(missing_ok=True)
    if in_features:
        write_bytes(plain(out / "num_jobs"), b"1\n")
    else:
        write_tree(plain(out / "regtree"), adapter.tree)


COMMAND = Command(
    run,
    "<exp-dir> <data-dir> <ali-dir> <out-dir>",
    "kaldi-mllr adapt --spk2utt=data/test/adapt_order exp/tri1 data/test exp/tri1_ali_test "
    "exp/tri1_mllr",
    (Options, AdaptOptions, OutputOptions, PassOptions, DecoderOptions),
)
