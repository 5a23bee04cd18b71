"""Words and their times, and the files that hold them."""
