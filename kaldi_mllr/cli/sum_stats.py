import functools
import logging

from ..adapt.stored.store import read_store, write_store
from ..adapt.training.statistics import KIND, add
from .command import command

log = logging.getLogger(__name__)


@command("<stats-out> <stats-in>...", "kaldi-mllr sum-stats all.stats 1.stats")
def run(stats_out: str, *stats_in: str) -> None:
    """Add up the statistics of several acc-stats jobs."""
    total = functools.reduce(add, (read_store(name, KIND) for name in stats_in))
    total.require(KIND, "Give files that acc-stats wrote.")
    write_store(stats_out, total)
    log.info("Summed %d files.", len(stats_in))
