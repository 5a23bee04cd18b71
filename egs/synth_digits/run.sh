#!/usr/bin/env bash
# Synthetic digit strings from espeak-ng: needs no download, and makes the sample that ships.
# To renew the sample afterwards: local/export_sample.sh ../../kaldi_mllr/sample
stage=0
nj=2

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/start.sh
. ../common/start.sh

if [ "$stage" -le 0 ]; then
  prepare data/audio
fi
train_and_compare 100 400 16 1,3,10
print_results "Synthetic digits: these figures say nothing about real speech. Word error rates in %."
