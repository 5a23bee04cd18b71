from dataclasses import dataclass

from ..adapt.enrolment import load_enrolment
from ..adapt.model import FmllrOptions, OpenedModel, TreeOption
from ..base.affine import compose
from ..base.option import option
from ..corpus.folders import FolderReader
from ..io.enrolment_dir import EnrolmentDir
from ..io.exp_dir import ExpDir
from ..io.kaldi.matrix import write_array
from ..io.kaldi.tables import table_writer
from ..methods.options import Options
from ..tasks.enrolled import EnrolmentState
from .command import command


@dataclass(frozen=True, kw_only=True)
class MeanOptions(TreeOption):
    final_model: str | None = option(None, "The script's --final-model.")
    with_enrolled: bool = option(False, "Follow each by any feature transform of the enrolment.")


@command(
    "<exp-dir> <data-dir> <enrol-dir> <transforms-wspecifier>",
    "kaldi-mllr enrolled-means exp/tri1 data/test exp/tri1_enrolled ark:means.ark",
)
def run(
    exp_dir: str,
    data: str,
    enrolment_dir: str,
    transforms_out: str,
    *,
    options: MeanOptions,
    fmllr: FmllrOptions,
) -> None:
    """One job of local/decode_mllr.sh: transforms that bring in the enrolled cepstral means.

    Each takes a speaker's features from the data folder's mean to the one that decode would use.
    """
    exp, unsupervised = ExpDir(exp_dir), Options(supervised=False).for_cross_validation()
    model = OpenedModel(
        exp, unsupervised, options.regtree, fmllr, in_passes=True, final_model=options.final_model
    )
    folder = EnrolmentDir(enrolment_dir, model.model.gmms)
    with FolderReader(exp, data) as speakers, table_writer(transforms_out, write_array) as put:
        speakers.with_raws = True
        for speaker in speakers:
            matrix = EnrolmentState(
                model, *load_enrolment(model, folder, speaker.key)
            ).cmvn_shift_transform(speaker)
            enrolled = folder.feature_transform(speaker.key) if options.with_enrolled else None
            put(speaker.key, matrix if enrolled is None else compose(enrolled, matrix))
