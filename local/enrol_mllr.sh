#!/usr/bin/env bash
# Usage: local/enrol_mllr.sh [options] <data-dir> <lang-dir> <model-dir> <enrol-dir>
#  e.g.: local/enrol_mllr.sh data/enrol data/lang exp/tri2 exp/tri2_enrolled
#
# Adapts to each speaker from transcribed speech. Decode later with
# "local/decode_mllr.sh --enrolled <enrol-dir>", or after --space feature with any stock
# script's --transform-dir. Stage 0 aligns, 1 adapts the features, 2 adapts the model.
#
nj=4
cmd=run.pl
stage=0
space=                # model, feature (leaves trans.JOB) or both; both for SAT, else model
transform_dir=        # fMLLR transforms to adapt on top of, with any number of jobs
iterations=           # times to adapt and realign with the training graphs, or auto
regtree=              # by default the model folder's, which is made if it is missing
mllr_config=          # a preset, such as conf/mllr/mdl-average.yaml
mllr_opts=            # options of "kaldi-mllr est", such as "--method=wpc"
beam=10
retry_beam=400        # wide, since the model may fit the speaker badly
# End of options.

echo "$0 $*"
# shellcheck source=local/mllr_functions.sh
. "$(dirname "$0")/mllr_functions.sh"
enter_recipe "$@"
# shellcheck source=/dev/null
. utils/parse_options.sh
[ $# -eq 4 ] || usage
set -o pipefail

data=${1%/} lang=${2%/} src=${3%/} dir=${4%/}
model=$src/final.mdl
part=$data/split$nj

need_plain_paths "$data" "$lang" "$src" "$dir" "$transform_dir" "$regtree"
need_programs compile-train-graphs gmm-align-compiled apply-cmvn
need_files "$model" "$src/tree" "$data/text" "$lang"/{L.fst,words.txt,oov.int,phones/silence.csl}
for input in "$data" "$lang" "$src" "$transform_dir"; do
  [ ! "$input" -ef "$dir" ] || die "$dir is one of the inputs: enrol into a folder of its own."
done
split_speakers "$data" "$nj"
need_transforms "$transform_dir" "$data"
plan "$src" "$part" "$lang/phones/silence.csl" --script=enrol --space="$space" --regtree="$regtree" \
  --has-transforms="$([ -n "$transform_dir" ] && echo true || echo false)" \
  --mllr-config="$mllr_config" --mllr-opts="${iterations:+--iterations=$iterations} $mllr_opts"
mkdir -p "$dir/log"
transforms=$(gather_transforms "$transform_dir" "$dir") || exit 1
feats=$(feature_pipe "$part" "$transforms")

[ "$stage" -gt 0 ] || echo "$nj" >"$dir/num_jobs"
need_same_jobs "$dir" "$nj"
# The list of speakers is written last, and marks the enrolment as finished.
rm -f "$dir/spk2utt"
cp -f "$model" "$dir/" || exit 1
[ "$regtree" -ef "$dir/regtree" ] || place_regtree "$regtree" "$model" "$silence" "$dir"

if [ "$stage" -le 0 ]; then
  echo "$0: aligning"
  rm -f "$dir"/{ali.*.gz,fsts.*.gz,log/align.*.log}
  graph_options=()
  [ ! -f "$lang/phones/disambig.int" ] || graph_options=(--read-disambig-syms="$lang/phones/disambig.int")
  run_jobs "$cmd" "$nj" "$dir/log/align.JOB.log" \
    utils/sym2int.pl --map-oov "$(cat "$lang/oov.int")" -f 2- "$lang/words.txt" "$part/JOB/text" '|' \
    compile-train-graphs "${graph_options[@]}" "$src/tree" "$model" "$lang/L.fst" ark:- ark:- '|' \
    gzip -c '>' "$dir/fsts.JOB.gz" '&&' \
    gmm-align-compiled --transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1 \
    --beam="$beam" --retry-beam="$retry_beam" "$alignment_model" "ark:gunzip -c $dir/fsts.JOB.gz|" \
    "$feats" ark:- '|' gzip -c '>' "$dir/ali.JOB.gz"
  need_clean_logs "$dir"/log/align.*.log
fi

# adapt <space> <features> <posteriors> <output> <option>...
adapt() {
  echo "$0: adapting in $1 space"
  run_jobs "$cmd" "$nj" "$dir/log/adapt_$1.JOB.log" \
    kaldi-mllr est "${@:5}" --spk2utt="ark:$part/JOB/spk2utt" \
    --graphs="ark,s,cs:$dir/fsts.JOB.gz" --write-details="$dir/details.JOB.jsonl" \
    "$model" "$2" "$3" "$dir/regtree" "$4"
}

alignments=ark,s,cs:$dir/ali.JOB.gz
[ "$stage" -gt 1 ] || rm -f "$dir"/{trans.*,details.*}
if [ "$space" != model ]; then
  posteriors=$alignments options=(--post-type=ali)
  if [ "$alignment_model" != "$model" ]; then
    posteriors="ark,s,cs:gunzip -c $dir/ali.JOB.gz | ali-to-post ark:- ark:- |"
    posteriors="$posteriors gmm-post-to-gpost $alignment_model '$feats' ark,s,cs:- ark:- |"
    options=(--post-type=gpost)
  fi
  [ -z "$transforms" ] || options+=(--compose="$transforms")
  [ "$stage" -gt 1 ] || adapt feature "$feats" "$posteriors" "ark:$dir/trans.JOB" \
    "${feature_options[@]}" "${options[@]}"
  feats=$(feature_pipe "$part" "ark:$dir/trans.JOB")
elif [ -n "$transforms" ] && [ "$stage" -le 1 ]; then
  # The adapted models hold for these transforms only, so they stay together.
  run_jobs "$cmd" "$nj" "$dir/log/copy_transforms.JOB.log" \
    subset-feats --include="$part/JOB/spk2utt" "$transforms" "ark:$dir/trans.JOB"
fi

if [ "$stage" -le 2 ]; then
  rm -f "$dir"/{gmms.*,xforms.*}
  [ "$space" = feature ] || adapt model "$feats" "$alignments" "ark:$dir/xforms.JOB" \
    "${model_options[@]}" --post-type=ali --write-gmms="ark:$dir/gmms.JOB"
fi
cp "$data/spk2utt" "$dir/" || exit 1
echo "$0: enrolled $(grep -c . "$data/spk2utt") speakers in $dir"
