#!/usr/bin/env bash
# Usage: egs/synth_digits/run.sh [options]
#
# Synthetic digit strings from espeak-ng: needs no download, and makes the sample that ships.
# To renew the sample afterwards: local/export_sample.sh ../../kaldi_mllr/sample
#
# Stages: 0 data, 1 features, 2 training, 3 Kaldi without transcripts, 4 Kaldi with them,
# 5 kaldi-mllr without transcripts, 6 kaldi-mllr with them, 7 RESULTS.
#
stage=0
stop_stage=9
nj=2
# End of options.

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/start.sh
. ../common/start.sh

if in_stage 0; then
  prepare data/audio
fi
train_and_compare 100 400 16 '1 3 10' "Synthetic digits: these figures say nothing about real speech."
