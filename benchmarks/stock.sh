#!/usr/bin/env bash
# Usage: benchmarks/stock.sh <recipe-dir> <utterances>
#  e.g.: benchmarks/stock.sh egs/an4 5
#
# What each method keeps of its gain in each of the forms that Kaldi reads. It adapts exp/tri1 on
# so many transcribed utterances of each speaker in data/test, aligned once by Kaldi, and decodes
# test_utts with Kaldi's own programs. Each line has a name, and a WER at its best LM weight.
set -eo pipefail
common=$(cd "$(dirname "$0")/../egs/common" && pwd)
cd "$1"
work=exp/tri1/stock model=exp/tri1/final.mdl graph=exp/tri1/graph
# shellcheck source=/dev/null
. ./path.sh
kaldi-mllr install . >/dev/null 2>&1
rm -rf $work $work.*
mkdir -p $work
{
  cut -d' ' -f "2-$(($2 + 1))" data/test/adapt_order | tr ' ' '\n' >$work/utterances
  utils/subset_data_dir.sh --utt-list $work/utterances data/test $work/enrol
  utils/subset_data_dir.sh --utt-list data/test/test_utts data/test $work/test
  steps/align_si.sh --nj 1 --retry-beam 400 $work/enrol data/lang exp/tri1 $work/ali
} >&2

features() {
  echo "ark,s,cs:apply-cmvn --utt2spk=ark:$1/utt2spk scp:$1/cmvn.scp scp:$1/feats.scp ark:- | add-deltas ark:- ark:- |"
}
score() {
  "$common/score.sh" $work/test $graph "$1" >&2
  cut -d' ' -f 2 "$1/best_wer"
}
# by_script <name> [--transform-dir <folder>]
by_script() {
  steps/decode.sh --nj 1 --skip-scoring true --beam 12 --max-active 1000 "${@:2}" $graph $work/test "$work.$1" >&2
  score "$work.$1"
}
# by_gmms <folder> <gmms-rspecifier>
by_gmms() {
  run.pl "$1/decode.log" gmm-latgen-map --utt2spk=ark:$work/test/utt2spk --beam=12 --max-active=1000 \
    --lattice-beam=6 --acoustic-scale=0.083333 --allow-partial=true $model "$2" $graph/HCLG.fst \
    "$(features $work/test)" "ark:|gzip -c >$1/lat.1.gz"
  score "$1"
}
adapt() {
  kaldi-mllr adapt --quiet --config="conf/mllr/$1.yaml" --space="$2" exp/tri1 $work/enrol $work/ali "$work/$1.$2" >&2
}
row() {
  echo "$1 $2 $3" | awk -v none="$none" '{ printf "| %s | %s | %s | %.0f%% |\n", $1, $2, $3, 100 * (none - $3) / (none - $2) }'
}

none=$(by_script unadapted)
printf '## Each method in both spaces, %s\n\n' "$(basename "$PWD")"
printf '| preset | adapted model | trans.JOB | share of the gain kept |\n| --- | --- | --- | --- |\n'
echo "| unadapted | $none | $none | |"
mkdir $work/kaldi
echo 1 >$work/kaldi/num_jobs
best=100
for type in full diag; do
  run.pl $work/kaldi/log ali-to-post "ark:gunzip -c $work/ali/ali.1.gz|" ark:- '|' \
    weight-silence-post 0.01 "$(cat data/lang/phones/silence.csl)" $model ark:- ark:- '|' \
    gmm-est-fmllr --fmllr-update-type=$type --spk2utt=ark:$work/enrol/spk2utt $model \
    "$(features $work/enrol)" ark,s,cs:- ark:$work/kaldi/trans.1
  best=$(printf '%s\n' "$best" "$(by_script $type --transform-dir $work/kaldi)" | sort -g | head -n 1)
done
echo "| Kaldi's fMLLR | | $best | |"
for preset in full structured mdl mdl-average iterative least-squares cv pc wpc fuzzy auto; do
  adapt $preset model
  adapt $preset feature
  adapted=$(by_gmms $work/$preset.model "ark,s,cs:$work/$preset.model/gmms.ark")
  row $preset "$adapted" "$(by_script $preset --transform-dir $work/$preset.feature)"
done
xforms="ark,s,cs:kaldi-mllr apply $model $work/auto.model/regtree ark:$work/auto.model/xforms.ark ark:- |"
printf '\n## The default method as transforms of the means, %s\n\n' "$(basename "$PWD")"
printf '| preset | gmms | xforms | share of the gain kept |\n| --- | --- | --- | --- |\n'
row auto "$adapted" "$(by_gmms $work/xforms "$xforms")"
echo
