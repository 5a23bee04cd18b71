#!/usr/bin/env bash
# AN4: train on the men, adapt to the women.
stage=0
nj=2
corpus=       # a copy of the corpus, as an absolute path; by default it is downloaded
train_on=men  # or women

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
  download https://github.com/cmusphinx/an4.git
  prepare "$corpus" "$train_on"
fi
if [ "$stage" -le 1 ]; then make_features; fi
if [ "$stage" -le 2 ]; then train 300 2000 64; fi
if [ "$stage" -le 3 ]; then train_priors; fi
if [ "$stage" -le 4 ]; then compare_supervised 1,2,5; fi
if [ "$stage" -le 5 ]; then compare_unsupervised; fi
print_results "AN4, trained on the $train_on and adapted to the others. Word error rates in %."
