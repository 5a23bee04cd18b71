#!/usr/bin/env bash
# Usage: local/align_mllr.sh [options] <data-dir> <lang-dir> <src-dir> <align-dir>
#  e.g.: local/align_mllr.sh --nj 4 data/train data/lang exp/tri2 exp/tri2_ali
#
# Stands where steps/align_fmllr.sh stands, and with --lattices true where align_fmllr_lats.sh does.
# It aligns, estimates each speaker's feature transform from however little speech, and aligns again.
# Stage 0 compiles the graphs, 1 aligns, 2 adapts, 3 aligns again and 4 makes the lattices.
#
nj=4
cmd=run.pl
stage=0
use_graphs=false      # take the training graphs of <src-dir>, if they are of the same jobs
scale_opts='--transition-scale=1.0 --self-loop-scale=0.1'
acoustic_scale=0.1
beam=10
retry_beam=40
first_retry_beam=400  # before adapting, when the model may fit the speaker badly
careful=false
boost_silence=1.0
fmllr_update_type=full  # or diag, offset or none
mllr_config=          # a preset, such as conf/mllr/mdl-average.yaml
mllr_opts=            # options of "kaldi-mllr est", such as "--method=mdl"
find_speakers=false   # ignore the speaker labels, and group the utterances by voice
lattices=false        # also write lat.JOB.gz, with the other pronunciations
final_beam=20         # for the lattices
max_active=7000       # for the lattices
generate_ali_from_lats=false  # write lattices, and take the alignments from their best paths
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
! $generate_ali_from_lats || lattices=true
need_numbers acoustic_scale first_retry_beam boost_silence final_beam max_active
[ "$boost_silence" = 1.0 ] || need_files "$lang/phones/optional_silence.csl"
$lattices || [ "$final_beam $max_active" = '20 7000' ] ||
  echo "$0: WARNING: --final-beam and --max-active have no effect without --lattices true." >&2
plan_options=(--find-speakers="$find_speakers" --script=align --space=feature --fmllr-update-type="$fmllr_update_type" \
  --mllr-config="$mllr_config" --mllr-opts="$mllr_opts")
start_alignment "${plan_options[@]}"
read -r -a scales <<<"--acoustic-scale=$acoustic_scale $scale_opts --careful=$careful"

boosted() {
  if [ "$boost_silence" = 1.0 ]; then
    echo "$1"
  else
    echo "gmm-boost-silence --boost=$boost_silence $(cat "$lang/phones/optional_silence.csl") $1 - |"
  fi
}

take_graphs() {
  local job
  is_split_alike "$src" "$part" "$nj" || return 1
  for job in $(seq "$nj"); do cp "$src/fsts.$job.gz" "$new/" 2>/dev/null || return 1; done
}

align_unadapted() {
  echo "$0: aligning with $alignment_model"
  align align_pass1 pre_ali "$(boosted "$alignment_model")" "$plain_feats" "${scales[@]}" \
    --retry-beam="$(awk "BEGIN { print ($retry_beam > $first_retry_beam ? $retry_beam : $first_retry_beam) }")"
}

if $find_speakers; then
  compile_graphs
  align_unadapted
  group_speakers "ark:gunzip -c $(job_list "$new" pre_ali.JOB.gz)|"
  start_alignment "${plan_options[@]}"
fi

if ! $use_graphs; then
  is_done 0 fsts.JOB.gz || compile_graphs
elif ! take_graphs; then
  echo "$0: WARNING: $src has no graphs of these jobs, so they are compiled." >&2
  compile_graphs
fi

if ! is_done 2 trans.JOB || ! is_done 2 details.JOB.jsonl; then
  is_done 1 pre_ali.JOB.gz || align_unadapted
  adapt_features pre_ali "$plain_feats"
fi
feats=$(feature_pipe "$part/JOB" "ark:$new/trans.JOB")

if ! $generate_ali_from_lats && ! is_done 3 ali.JOB.gz; then
  echo "$0: aligning the adapted features"
  align align_pass2 ali "$(boosted "$model")" "$feats" "${scales[@]}" --retry-beam="$retry_beam"
fi

if $lattices && ! is_done 4 lat.JOB.gz; then
  echo "$0: making lattices"
  # This decoder adds no transition probabilities, so its graphs must hold them.
  read -r -a graphs <<<"$(graph_command "$(printf '%s\n' "${scales[@]}" | grep -E 'transition|loop' | xargs)")"
  step generate_lattices "${graphs[@]}" '|' gmm-latgen-faster --max-active="$max_active" \
    --acoustic-scale="$acoustic_scale" --beam="$final_beam" --lattice-beam="$final_beam" --allow-partial=false \
    --word-determinize=false "$(boosted "$model")" ark:- "$feats" ark:- '|' gzip -c '>' "$new/lat.JOB.gz"
fi
if $generate_ali_from_lats; then
  step generate_alignments lattice-best-path --acoustic-scale="$acoustic_scale" \
    "ark:gunzip -c $new/lat.JOB.gz|" ark:/dev/null ark:- '|' gzip -c '>' "$new/ali.JOB.gz"
fi

for name in "${model_files[@]}"; do
  [ ! -f "$src/$name" ] || cp "$src/$name" "$new/" || exit 1
done
[ ! -f "$lang/phones.txt" ] || cp "$lang/phones.txt" "$new/" || exit 1
rm -f "$new"/pre_ali.*.gz
finish_alignment
echo "$0: the alignments are in $dir"
