#!/usr/bin/env bash
# Free Spoken Digit Dataset: train on two US speakers, adapt to four with other accents.
stage=0
nj=2
corpus=       # a copy of the corpus, as an absolute path; by default it is downloaded
train_on='jackson theo'

set -eo pipefail
cd "$(dirname "$0")"
# shellcheck source=/dev/null
{ . ./path.sh && . ./cmd.sh; }
# shellcheck source=egs/common/stages.sh
. ../common/stages.sh
link_kaldi
# shellcheck source=/dev/null
. utils/parse_options.sh
kaldi-mllr install . >/dev/null

if [ "$stage" -le 0 ]; then
  download https://github.com/Jakobovski/free-spoken-digit-dataset.git
  read -r -a speakers <<<"$train_on"
  prepare "$corpus" "${speakers[@]}"
fi
if [ "$stage" -le 1 ]; then make_features; fi
if [ "$stage" -le 2 ]; then train 100 500 32; fi
if [ "$stage" -le 3 ]; then train_priors; fi
if [ "$stage" -le 4 ]; then compare_supervised 2,10,50,200; fi
if [ "$stage" -le 5 ]; then compare_unsupervised; fi
print_results "FSDD, trained on $train_on and adapted to the others. Word error rates in %."
