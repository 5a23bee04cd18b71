#!/usr/bin/env bash
# AN4: train on the men, adapt to the women.
stage=0
stop_stage=9
nj=2
corpus=       # a copy of the corpus, as an absolute path; by default it is downloaded
train_on=men  # or women

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/start.sh
. ../common/start.sh

if in_stage 0; then
  download https://github.com/cmusphinx/an4.git
  prepare "$corpus" "$train_on"
fi
train_and_compare 300 2000 64 '1 2 5' "AN4, trained on the $train_on and adapted to the others."
