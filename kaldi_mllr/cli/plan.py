from ..adapt.model import FmllrOptions
from ..adapt.schedule import FoldOptions
from ..errors import KaldiMllrError
from ..io.config import Setting, split_flag
from ..io.exp_dir import ExpDir
from ..io.text import read_text
from ..methods.options import Options
from ..tasks.plan import PlanOptions, answers
from .command import command, print_assignments, values_of
from .score import ScoreInputs, ScoreOutputs


@command(
    "<exp-dir> <data-dir> <silence-phones-file>",
    "kaldi-mllr plan exp/tri1 data/test/split4/JOB data/lang/phones/silence.csl",
)
def run(exp_dir: str, data: str, silence_file: str, *, plan: PlanOptions) -> None:
    """Tell a recipe script how to adapt, as shell assignments.

    It checks the options, and decides the feature pipe, the space, the first pass's model and the
    priors. It makes <exp-dir>/regtree if that is missing. <data-dir> goes into the pipe as it is,
    so it can hold JOB.
    """
    config: list[Setting] = [("config", plan.mllr_config)] if plan.mllr_config else []
    words = plan.mllr_opts.split()
    if stray := [word for word in words if not word.startswith("--")]:
        raise KaldiMllrError(f'--mllr-opts holds "{stray[0]}".\nWrite options as --name=value.')
    groups = (Options, FoldOptions, FmllrOptions, ScoreInputs, ScoreOutputs)
    user = values_of(config + list(map(split_flag, words)), groups)
    print_assignments(answers(ExpDir(exp_dir), data, read_text(silence_file).strip(), plan, user))
