#!/usr/bin/env bash
# Usage: local/train_mllr_prior.sh [options] <train-data-dir> <lang-dir> <ali-dir> [<out-dir>]
#  e.g.: local/train_mllr_prior.sh data/train data/lang exp/tri2
#
# Learns how the training speakers differ from the model, and writes mllr.prior (or fmllr.prior)
# to <out-dir>, by default <ali-dir>. A model's own training folder serves as <ali-dir>.
# The decoding and enrolment scripts use a prior that lies beside the model.
# Stage 0 accumulates and sums; stage 1 estimates.
#
nj=4
cmd=run.pl
stage=0
space=model           # or feature
# End of options.

echo "$0 $*"
# shellcheck source=local/mllr_functions.sh
. "$(dirname "$0")/mllr_functions.sh"
enter_recipe "$@"
# shellcheck source=/dev/null
. utils/parse_options.sh
[ $# -eq 3 ] || [ $# -eq 4 ] || usage

data=${1%/} lang=${2%/} ali=${3%/} dir=${4:-$3}
case $space in
  model) name=mllr ;;
  feature) name=fmllr ;;
  *) die "--space is model or feature, not $space." ;;
esac
need_training_inputs "$data" "$lang" "$ali" "$dir" "$nj"
options=(--space="$space" "${folder_options[@]}")

mkdir -p "$dir/log"
[ -n "$regtree" ] || { place_regtree '' "$ali/final.mdl" "$silence" "$dir/log" && regtree=$dir/log/regtree; }
if [ "$stage" -le 0 ]; then
  accumulate "$cmd" "$nj" "$data" "$ali" "$regtree" "$dir" "$name" --train=prior "${options[@]}"
fi
if [ "$stage" -le 1 ]; then
  $cmd "$dir/log/update_$name.log" \
    kaldi-mllr update "$ali/final.mdl" "$regtree" "$dir/$name.stats" "$dir/$name.prior" ||
    job_failed "$dir/log/update_$name.log"
fi
echo "$0: wrote $dir/$name.prior"
