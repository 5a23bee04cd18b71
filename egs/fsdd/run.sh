#!/usr/bin/env bash
# Usage: egs/fsdd/run.sh [options]
#
# Free Spoken Digit Dataset: train on two US speakers, adapt to four with other accents.
#
# Stages: 0 data, 1 features, 2 training, 3 Kaldi without transcripts, 4 Kaldi with them,
# 5 kaldi-mllr without transcripts, 6 kaldi-mllr with them, 7 RESULTS.
#
stage=0
stop_stage=9
nj=2
corpus=       # a copy of the corpus, as an absolute path; by default it is downloaded
train_on='jackson theo'
# End of options.

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/start.sh
. ../common/start.sh

if in_stage 0; then
  download https://github.com/Jakobovski/free-spoken-digit-dataset.git
  read -r -a speakers <<<"$train_on"
  prepare "$corpus" "${speakers[@]}"
fi
train_and_compare 100 500 32 '2 10 50 200' "FSDD, trained on $train_on and adapted to the others."
