"""Repeated warnings are summed up, and the levels work."""

from support import FOLDERS

ADAPT = ("adapt", *FOLDERS, "exp/tri1_ali_test", "out")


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
