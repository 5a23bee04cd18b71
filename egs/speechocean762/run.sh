#!/usr/bin/env bash
# speechocean762: train on the adults, adapt to six-year-olds.
stage=0
nj=2
corpus=       # a copy of the corpus, as an absolute path; by default it is downloaded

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
  download https://github.com/jimbozhang/speechocean762.git
  prepare "$corpus"
fi
if [ "$stage" -le 1 ]; then make_features; fi
if [ "$stage" -le 2 ]; then train 1000 8000 128; fi
if [ "$stage" -le 3 ]; then train_priors; fi
if [ "$stage" -le 4 ]; then compare_supervised 1,3,10; fi
if [ "$stage" -le 5 ]; then compare_unsupervised; fi
print_results "speechocean762, trained on adults and adapted to six-year-olds. Word error rates in %."
