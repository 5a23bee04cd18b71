from pathlib import Path

from ..recipe.jobs import run_job
from .command import command


@command("<settings> <job>", "kaldi-mllr job exp/tri1/decode/log/jobs/decode.json 1")
def run(settings: str, job: str) -> None:
    """One job of a recipe script, which writes <settings> and gives this to $cmd."""
    run_job(Path(settings), int(job))
