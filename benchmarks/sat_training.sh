#!/usr/bin/env bash
# Usage: benchmarks/sat_training.sh <recipe-dir> <test-data> <pdfs>:<gaussians>...
#  e.g.: benchmarks/sat_training.sh egs/an4 test 300:2000 400:3000
#
# Trains a SAT model of each size on the alignments of steps/align_fmllr.sh, and another on those of
# local/align_mllr.sh, both from exp/tri1. All are decoded with steps/decode_fmllr.sh. Training is
# chaotic, so one pair of models cannot tell a small difference from chance: give several sizes.
set -eo pipefail
common=$(cd "$(dirname "$0")/../egs/common" && pwd)
cd "$1"
data=data/$2 nj=2 decode_cmd=run.pl
shift 2
# shellcheck source=/dev/null
. ./path.sh
kaldi-mllr install . >/dev/null 2>&1
# shellcheck source=egs/common/measure.sh
. "$common/measure.sh"

steps/align_fmllr.sh --nj $nj data/train data/lang exp/tri1 exp/sat_kaldi_ali >&2
local/align_mllr.sh --nj $nj data/train data/lang exp/tri1 exp/sat_ours_ali >&2

printf '## Training on the alignments\n\n'
echo "| pdfs | Gaussians | WER from Kaldi's | WER from ours |"
echo '| --- | --- | --- | --- |'
for size in "$@"; do
  row="| ${size/:/ | } |"
  for side in kaldi ours; do
    dir=exp/sat_${side}_${size/:/_}
    steps/train_sat.sh "${size%:*}" "${size#*:}" data/train data/lang "exp/sat_${side}_ali" "$dir" >&2
    utils/mkgraph.sh data/lang "$dir" "$dir/graph" >&2
    measure fmllr "$dir" "$data" steps/decode_fmllr.sh
    row+=" $(cut -d' ' -f 2 "$dir/decode_${data##*/}_fmllr/best_wer") |"
  done
  echo "$row"
done | awk -F'|' '{ print; kaldi += $4; ours += $5 }
  END { printf "| mean | | %.2f | %.2f |\n\n", kaldi / NR, ours / NR }'
