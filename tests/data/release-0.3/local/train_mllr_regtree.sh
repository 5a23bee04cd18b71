#!/usr/bin/env bash
# Usage: local/train_mllr_regtree.sh [options] <train-data-dir> <lang-dir> <ali-dir> <out-dir>
#  e.g.: local/train_mllr_regtree.sh data/train data/lang exp/tri2 exp/tri2_regtree
#
# Refines <ali-dir>/regtree over the training speakers, into <out-dir>/regtree. With --fuzzy true
# it learns <out-dir>/fuzzy.weights for that tree instead, for "--method=fuzzy --fuzzy-weights".
# Each iteration is a stage, counted from 0.
#
nj=4
cmd=run.pl
stage=0
fuzzy=false
level=2               # hard: refine the splits above this depth; fuzzy: mix this depth's transforms
num_iters=5           # for each depth; it stops early when no class moves
structure=blocks-3
# End of options.

echo "$0 $*"
# shellcheck source=local/mllr_functions.sh
. "$(dirname "$0")/mllr_functions.sh"
enter_recipe "$@"
# shellcheck source=/dev/null
. utils/parse_options.sh
[ $# -eq 4 ] || usage

data=${1%/} lang=${2%/} ali=${3%/} dir=${4%/}
[ ! "$ali" -ef "$dir" ] || die "<out-dir> must not be <ali-dir>, whose tree is the start."
[[ $level,$num_iters =~ ^[0-9]+,[1-9][0-9]*$ ]] || die "--level is a whole number, and --num-iters one above 0."
need_numbers stage
need_training_inputs "$data" "$lang" "$ali" "$dir" "$nj"
mkdir -p "$dir/log"
[ -n "$regtree" ] || { place_regtree '' "$ali/final.mdl" "$silence" "$dir/log" && regtree=$dir/log/regtree; }

tree=$regtree weights='' step=0
# iterate <option>...: one accumulate, sum and estimate, into $dir/$step.out.
iterate() {
  [ "$stage" -le "$step" ] || { need_files "$dir/$step.out" && return 0; }
  accumulate "$cmd" "$nj" "$data" "$ali" "$tree" "$dir" "$step" \
    --silence-phones="$silence" --structure="$structure" "$@"
  $cmd "$dir/log/update_$step.log" \
    kaldi-mllr update "$ali/final.mdl" "$tree" "$dir/$step.stats" "$dir/$step.out" ||
    job_failed "$dir/log/update_$step.log"
  rm "$dir/$step.stats"
  sed -n "s/^LOG (kaldi-mllr update)/stage $step:/p" "$dir/log/update_$step.log"
}

if $fuzzy; then
  for step in $(seq 0 $((num_iters - 1))); do
    iterate --train=fuzzy --level="$level" --fuzzy-weights="$weights"
    weights=$dir/$step.out
  done
  cp "$weights" "$dir/fuzzy.weights" || exit 1
else
  for depth in $(seq 0 $((level - 1))); do
    for step in $(seq $((depth * num_iters)) $(((depth + 1) * num_iters - 1))); do
      iterate --train=tree --level="$depth"
      previous=$tree tree=$dir/$step.out
      if cmp -s "$previous" "$tree"; then break; fi
    done
  done
fi
cp "$tree" "$dir/regtree" || exit 1
echo "$0: done; the results are in $dir"
