#!/usr/bin/env bash
# speechocean762: train on the adults, adapt to six-year-olds.
stage=0
stop_stage=9
nj=2
amounts='1 3 10'  # numbers of utterances to enrol on; each takes about 15 minutes of CPU time
corpus=       # a copy of the corpus, as an absolute path; by default it is downloaded

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/start.sh
. ../common/start.sh

if in_stage 0; then
  download https://github.com/jimbozhang/speechocean762.git
  prepare "$corpus"
fi
train_and_compare 1000 8000 128 "$amounts" "speechocean762, trained on adults and adapted to six-year-olds."
