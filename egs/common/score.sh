#!/usr/bin/env bash
# Usage: local/score.sh [--cmd <cmd>] <data-dir> <graph-dir> <decode-dir>
# Scores the lattices at each LM weight and insertion penalty, as Kaldi's recipes do, into
# wer_<weight>_<penalty>. The best one's line goes to best_wer, and its words to best_words.
set -euo pipefail
cmd=run.pl
min_lmwt=10
max_lmwt=23
penalties='0.0 0.5'
# shellcheck source=/dev/null
. utils/parse_options.sh
mkdir -p "$3/scoring"
rm -f "$3"/wer_*
for penalty in $penalties; do
  $cmd --max-jobs-run 2 LMWT="$min_lmwt:$max_lmwt" "$3/scoring/log/LMWT_$penalty.log" set -o pipefail ';' \
    lattice-scale --inv-acoustic-scale=LMWT "ark:gunzip -c $3/lat.[0-9]*.gz|" ark:- '|' \
    lattice-add-penalty --word-ins-penalty="$penalty" ark:- ark:- '|' \
    lattice-best-path ark:- ark,t:- '|' \
    utils/int2sym.pl -f 2- "$2/words.txt" '|' tee "$3/scoring/LMWT_$penalty.txt" '|' \
    compute-wer --text --mode=all "ark:$1/text" ark:- '>' "$3/wer_LMWT_$penalty"
done
grep -H WER "$3"/wer_* | utils/best_wer.sh >"$3/best_wer"
cp "$3/scoring/$(sed 's/.*wer_//' "$3/best_wer").txt" "$3/best_words"
