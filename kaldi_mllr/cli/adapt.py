from dataclasses import dataclass

from ..adapt.model import TreeOption
from ..adapt.outputs import OutputOptions
from ..adapt.runner import Run
from ..adapt.schedule import PassOptions
from ..audio.corpus.reader import AudioReader
from ..audio.recognise.adapt import folder_task, is_graph
from ..audio.recognise.decoder import DecoderOptions
from ..audio.results.into_folder import run_into
from ..audio.results.writers import FolderWriter
from ..base.options import option
from ..estimators.options import Options
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.reader import FolderOptions
from .command import command


@dataclass(frozen=True, kw_only=True)
class AdaptOptions(TreeOption, FolderOptions):
    spk2utt: str | None = option(None, "Adapt on these utterances, not on all of the data folder.")


@command(
    "<exp-dir> <data-dir> <ali-dir> <out-dir>",
    "kaldi-mllr adapt --spk2utt=data/test/adapt_order exp/tri1 data/test exp/tri1_ali_test "
    "exp/tri1_mllr",
    leading="spk2utt space method transform-dir",
)
def run(
    exp_dir: str,
    data: str,
    labels: str,
    out_dir: str,
    *,
    options: Options,
    inputs: AdaptOptions,
    output: OutputOptions,
    passes: PassOptions,
    search: DecoderOptions,
) -> None:
    """Adapt to each speaker of a data folder, with no Kaldi program.

    <data-dir> has features or audio, as for decode. <ali-dir> holds ali.*.gz or post.*.gz. If it is
    a graph's folder instead, the speech is decoded first and adapted to without transcripts.
    <out-dir> gets xforms.ark, gmms.ark, regtree and details.jsonl. In feature space, and for a SAT
    model that has no transforms yet, it gets trans.1 and num_jobs for --transform-dir.
    """
    exp, ali_dir = ExpDir(exp_dir, inputs), None if is_graph(labels) else labels
    source = AudioReader(exp, data, ali_dir, inputs.transform_dir, inputs.spk2utt)
    task = folder_task(source, labels, options, inputs.regtree, passes, search)
    job, keep_gmms = Run(task, source, output.num_threads), options.space == "model"
    run_into(out_dir, [exp_dir, data, labels], job, FolderWriter(), keep_gmms, output)
