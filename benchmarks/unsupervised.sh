#!/usr/bin/env bash
# Usage: benchmarks/unsupervised.sh <speech-dir> <work-dir> an4|ocean
# Unsupervised error rates through the recipe scripts, beside Kaldi's, each at its defaults.
# On ocean it takes every fourth child, and all of that child's utterances.
set -eo pipefail
common=$(cd "$(dirname "$0")/../egs/common" && pwd)
mkdir -p "$2"
[ -d "$2/$3" ] || { cp -r "$1/$3" "$2" && chmod -R u+w "$2/$3"; }
cd "$2/$3"
cp "$common/path.sh" .
# shellcheck source=/dev/null
. ./path.sh
ln -sfn "$KALDI_ROOT"/egs/wsj/s5/{steps,utils} .
kaldi-mllr install . >&2
cp "$common/score.sh" local/

# measure <model> <data> <name> <script> <option>...
measure() {
  local dir=exp/$1/decode_$2_$3
  [ -s "$dir/wer_12" ] || "${@:4}" --nj 2 "exp/$1/graph" "data/$2" "$dir" >&2
  echo "$1 $2: ${*:4}: $(head -n 1 "$dir/wer_12")"
}

if [ "$3" = an4 ]; then
  measure tri1 women fmllr steps/decode_fmllr.sh
  measure tri1 women mllr local/decode_mllr.sh
  measure tri1 women feature local/decode_mllr.sh --space feature
  measure tri1 women both local/decode_mllr.sh --space both
  measure tri1 women blocks local/decode_mllr.sh --mllr-opts '--method=structured --structure=blocks-3'
  measure tri1 women descend local/decode_mllr.sh --descend true --passes 8 \
    --mllr-opts '--method=structured --structure=blocks-3'
  exit 0
fi

if [ ! -f data/single/cmvn.scp ]; then
  awk 'NR % 4 == 0' data/children/spk2utt >speakers
  utils/subset_data_dir.sh --spk-list speakers data/children data/some >&2
  # Each utterance as a speaker of its own, with its own cepstral mean.
  mkdir -p data/single
  cp data/some/{feats.scp,text} data/single
  awk '{ print $1, $1 }' data/some/utt2spk | tee data/single/spk2utt >data/single/utt2spk
  steps/compute_cmvn_stats.sh data/single >&2
fi
[ -f exp/tri3/fmllr.basis ] || steps/get_fmllr_basis.sh data/train data/lang exp/tri3 >&2
for data in some single; do
  first=(--si-dir "exp/tri3/decode_${data}_fmllr.si")
  measure tri3 $data fmllr steps/decode_fmllr.sh
  measure tri3 $data basis steps/decode_basis_fmllr.sh "${first[@]}"
  measure tri3 $data feature local/decode_mllr.sh "${first[@]}" --space feature
done
measure tri3 some mllr local/decode_mllr.sh --si-dir exp/tri3/decode_some_fmllr.si
measure tri3 some top local/decode_mllr.sh --si-dir exp/tri3/decode_some_fmllr \
  --transform-dir exp/tri3/decode_some_fmllr
measure tri2 some fmllr steps/decode_fmllr.sh
measure tri2 some mllr local/decode_mllr.sh --si-dir exp/tri2/decode_some_fmllr.si
