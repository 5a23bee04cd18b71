"""Repeated warnings are summed up, and the levels work."""

import subprocess

from support import FOLDERS

from kaldi_mllr.base.pool import ordered_map

ADAPT = ("adapt", "--exact-transcripts", *FOLDERS, "exp/tri1_ali_test", "out")


def test_levels(cli, work):
    usual, verbose, quiet = (
        cli(*ADAPT, *flags).err for flags in ([], ["--verbose=1"], ["--quiet"])
    )
    assert (
        usual.count("WARNING") == 4 and "the same for 77 more" in usual and "(80 skipped)" in usual
    )
    assert verbose.count("WARNING") == 80 and verbose.count("VLOG") == 4
    assert quiet.count("WARNING") == 4 and "LOG" not in quiet
    assert '--verbose="yes" has no effect' in cli(*ADAPT, "--verbose=yes").err


def test_commands_in_a_worker_get_their_signals():
    def status(_):
        return subprocess.call(["timeout", "--kill-after=5", "0.1", "sleep", "9"])

    assert list(ordered_map(status, [0], 2)) == [124]
