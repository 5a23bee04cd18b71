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
# shellcheck source=local/mllr_alignment.sh
. "$(dirname "$0")/mllr_alignment.sh"
enter_recipe "$@"
# shellcheck source=/dev/null
. utils/parse_options.sh
[ $# -eq 4 ] || usage
set -o pipefail

data=${1%/} lang=${2%/} src=${3%/} dir=${4%/}
need_plain_paths "$transform_dir" "$regtree"
[ ! -f "$dir/enrolment.json" ] || die "$dir holds what kaldi-mllr has learnt since: enrol into a new folder."
start_alignment --script=enrol --space="$space" --regtree="$regtree" --transform-dir="$transform_dir" \
  --mllr-config="$mllr_config" --mllr-opts="${iterations:+--iterations=$iterations} $mllr_opts"
place_regtree "$regtree" "$model" "$silence" "$new"
transforms=$(gather_transforms "$transform_dir" "$new") || exit 1
feats=$(feature_pipe "$part/JOB" "$transforms")
graphs=--graphs=$order:$new/fsts.JOB.gz

is_done 0 fsts.JOB.gz || compile_graphs
if ! is_done 0 ali.JOB.gz; then
  echo "$0: aligning"
  align align ali "$alignment_model" "$feats" --retry-beam="$retry_beam" \
    --transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1
fi

if [ "$space" != model ]; then
  if ! is_done 1 trans.JOB || ! is_done 1 details.JOB.jsonl; then
    adapt_features ali "$feats" "$graphs" --compose="$transforms"
  fi
  feats=$(feature_pipe "$part/JOB" "ark:$new/trans.JOB")
elif [ -n "$transforms" ]; then
  # The adapted models hold for these transforms only, so they stay together.
  step copy_transforms subset-feats --include="$part/JOB/spk2utt" "$transforms" "ark:$new/trans.JOB"
fi

if [ "$space" != feature ] && ! { is_done 2 gmms.JOB && is_done 2 xforms.JOB && is_done 2 details.JOB.jsonl; }; then
  adapt model "$feats" "$order:$new/ali.JOB.gz" "ark:$new/xforms.JOB" \
    "${model_options[@]}" "$graphs" --post-type=ali --write-gmms="ark:$new/gmms.JOB"
fi

if [ -f "$new/trans.1" ] && [ "$nj" -gt 1 ]; then
  # With an equal --nj, a stock script reads only its own job's transforms, and the data to decode
  # may split differently. From a folder of one job it finds every speaker.
  for pattern in trans.JOB gmms.JOB xforms.JOB ali.JOB.gz fsts.JOB.gz details.JOB.jsonl; do
    for job in $(seq 2 "$nj"); do
      file=$new/${pattern/JOB/$job}
      [ ! -f "$file" ] || { cat "$file" >>"$new/${pattern/JOB/1}" && rm "$file"; } || exit 1
    done
  done
  echo 1 >"$new/num_jobs"
  { echo 'version 1' && sed 's/^/1 /' "$data/spk2utt"; } >"$new/jobs"
fi
cp "$data/spk2utt" "$new/" || exit 1
# For "kaldi-mllr decode --enrolled", which may get a single word of the speaker.
copy-matrix --print-args=false "scp:$data/cmvn.scp" "ark:$new/cmvn.ark" 2>/dev/null || die "cannot read $data/cmvn.scp."
finish_alignment
echo "$0: the enrolment is in $dir"
