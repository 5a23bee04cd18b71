#!/usr/bin/env bash
# Synthetic digit strings from espeak-ng: needs no download, and makes the sample that ships.
# To renew the sample afterwards: local/export_sample.sh ../../kaldi_mllr/sample
stage=0
nj=2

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
  prepare data/audio
fi
if [ "$stage" -le 1 ]; then make_features; fi
if [ "$stage" -le 2 ]; then train 100 400 16; fi
if [ "$stage" -le 3 ]; then train_priors; fi
if [ "$stage" -le 4 ]; then compare_supervised 1,3,10; fi
if [ "$stage" -le 5 ]; then compare_unsupervised; fi
print_results "Synthetic digits: these figures say nothing about real speech. Word error rates in %."
