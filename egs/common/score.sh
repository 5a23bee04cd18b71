#!/usr/bin/env bash
# Usage: local/score.sh [--cmd <cmd>] <data-dir> <graph-dir> <decode-dir>
# Scores the lattices' best path at one fixed scale, so that no method is tuned on the test set.
set -euo pipefail
cmd=run.pl
# shellcheck source=/dev/null
. utils/parse_options.sh

$cmd "$3/log/score.log" set -o pipefail ';' \
  lattice-best-path --acoustic-scale=0.083333 "ark:gunzip -c $3/lat.[0-9]*.gz|" ark,t:- '|' \
  utils/int2sym.pl -f 2- "$2/words.txt" '|' \
  compute-wer --text --mode=all "ark:$1/text" ark:- '>' "$3/wer_12"
