import functools
import logging

from ..io.store import read_store, write_store
from ..training.statistics import KIND, add
from .command import Command

log = logging.getLogger(__name__)


def run(args: list[str]) -> None:
    """Add up the statistics of several acc-stats jobs."""
    total = functools.reduce(add, (read_store(name, KIND) for name in args[1:]))
    total.require(KIND, "Give files that acc-stats wrote.")
    write_store(args[0], total)
    log.info("Summed %d files.", len(args) - 1)


COMMAND = Command(run, "<stats-out> <stats-in>...", "kaldi-mllr sum-stats all.stats 1.stats")
