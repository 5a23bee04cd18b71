# shellcheck shell=bash
# On a cluster: slurm.pl or queue.pl, with their options.
export train_cmd=run.pl
export decode_cmd=run.pl
