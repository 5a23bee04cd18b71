# shellcheck shell=bash
# On a cluster: slurm.pl or queue.pl, with their options.
export cmd=run.pl
