#!/usr/bin/env bash
# Usage: benchmarks/unsupervised.sh <recipe-dir> <model> <data> [<row>...]
#  e.g.: benchmarks/unsupervised.sh egs/librispeech tri3 test fmllr mllr
#
# Word error rate at the best LM weight and insertion penalty, CPU seconds and megabytes on disk of
# Kaldi's scripts and ours, without transcripts. Scoring is not timed. The rows are listed below.
# <data>_single is every second utterance of <data>, each as a speaker of its own.
set -eo pipefail
common=$(cd "$(dirname "$0")/../egs/common" && pwd)
cd "$1"
model=exp/$2 name=$3 data=data/$3
shift 3
[ $# -gt 0 ] || set -- fmllr mllr
[ -f path.sh ] || cp "$common/path.sh" .
# shellcheck source=/dev/null
. ./path.sh
ln -sfn "$KALDI_ROOT"/egs/wsj/s5/{steps,utils} .
kaldi-mllr install . >/dev/null 2>&1

if [[ $data == *_single ]] && [ ! -f "$data/cmvn.scp" ]; then
  mkdir -p "$data"
  awk 'NR % 2 == 0 { print $1, $1 }' "${data%_single}/utt2spk" | tee "$data/spk2utt" >"$data/utt2spk"
  for file in feats.scp text; do
    utils/filter_scp.pl "$data/utt2spk" "${data%_single}/$file" >"$data/$file"
  done
  steps/compute_cmvn_stats.sh "$data" >&2
fi

nj=2 decode_cmd=run.pl penalties='0.0 0.5 1.0'
# shellcheck source=egs/common/measure.sh
. "$common/measure.sh"

# show <script> <option>...
show() {
  local dir=$model/decode_${name}_$row cpu size
  measure "$row" "$model" "$data" "$@"
  read -r cpu size _ <"$dir/cost"
  echo "$model $name: $*: $(cut -d' ' -f 1-6 "$dir/best_wer") ], $cpu CPU s, $size MB"
}

blocks='--method=structured --structure=blocks-3'
for row in "$@"; do
  case $row in
    fmllr) show steps/decode_fmllr.sh ;;
    basis)
      [ -f "$model/fmllr.basis" ] || steps/get_fmllr_basis.sh data/train data/lang "$model" >&2
      show steps/decode_basis_fmllr.sh
      ;;
    mllr) show local/decode_mllr.sh ;;
    feature) show local/decode_mllr.sh --space feature ;;
    no_folds) show local/decode_mllr.sh --mllr-opts --cv-folds=1 ;;
    blocks) show local/decode_mllr.sh --mllr-opts "$blocks" ;;
    descend) show local/decode_mllr.sh --descend true --mllr-opts "$blocks" ;;
    *) echo "$0: there is no row $row." >&2 && exit 1 ;;
  esac
done
