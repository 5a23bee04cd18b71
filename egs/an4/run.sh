#!/usr/bin/env bash
# Usage: egs/an4/run.sh [options]
#
# AN4: train on the men, adapt to the women.
#
# Stages: 0 data, 1 features, 2 training, 3 Kaldi without transcripts, 4 Kaldi with them,
# 5 kaldi-mllr without transcripts, 6 kaldi-mllr with them, 7 RESULTS.
#
stage=0
stop_stage=9
nj=2
corpus=       # a copy of the corpus, as an absolute path; by default it is downloaded
train_on=men  # or women
# End of options.

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/start.sh
. ../common/start.sh

if in_stage 0; then
  download https://github.com/cmusphinx/an4.git
  prepare "$corpus" "$train_on"
fi
train_and_compare 300 2000 64 '1 2 5' "AN4, trained on the $train_on and adapted to the others."
