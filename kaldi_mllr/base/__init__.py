"""Arrays, options, the log, cores and output folders: nothing here knows about speech."""
