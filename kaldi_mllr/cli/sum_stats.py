import logging

from ..adapt.stored.store import summed, write_store
from ..adapt.training.statistics import CURE, KIND
from .command import command

log = logging.getLogger(__name__)


@command("<stats-out> <stats-in>...", "kaldi-mllr sum-stats all.stats 1.stats")
def run(stats_out: str, *stats_in: str) -> None:
    """Add up the statistics of several acc-stats jobs."""
    write_store(stats_out, summed(stats_in, KIND, CURE))
    log.info("Summed %d files.", len(stats_in))
