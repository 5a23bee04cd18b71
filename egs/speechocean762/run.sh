#!/usr/bin/env bash
# Usage: egs/speechocean762/run.sh [options]
#
# speechocean762: train on the adults, adapt to six-year-olds.
#
# Stages: 0 data, 1 features, 2 training, 3 Kaldi without transcripts, 4 Kaldi with them,
# 5 kaldi-mllr without transcripts, 6 kaldi-mllr with them, 7 RESULTS.
#
stage=0
stop_stage=9
nj=2
amounts='1 3 10'  # numbers of utterances to enrol on; each takes about 15 minutes of CPU time
corpus=       # a copy of the corpus, as an absolute path; by default it is downloaded
# End of options.

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/start.sh
. ../common/start.sh

if in_stage 0; then
  download https://github.com/jimbozhang/speechocean762.git
  prepare "$corpus"
fi
train_and_compare 1000 8000 128 "$amounts" "speechocean762, trained on adults and adapted to six-year-olds."
