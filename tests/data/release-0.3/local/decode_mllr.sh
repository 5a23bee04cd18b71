#!/usr/bin/env bash
# Usage: local/decode_mllr.sh [options] <graph-dir> <data-dir> <decode-dir>
#  e.g.: local/decode_mllr.sh --nj 4 exp/tri3/graph data/test exp/tri3/decode_mllr_test
#
# Stands where steps/decode_fmllr.sh stands. After a quick unadapted pass, it decodes each utterance
# with a model adapted on the speaker's other speech, and leaves lat.*.gz for local/score.sh.
# Odd passes search and even ones rescore; each takes the speakers whose words are still changing.
# The model is in the folder above <decode-dir>.
# Stage 0 is the unadapted pass. Stage 2N-1 or 2N starts at pass N.
#
nj=4
cmd=run.pl
stage=0
num_threads=1         # for each job's search
si_dir=               # an unadapted decode to start from, with any number of jobs
transform_dir=        # fMLLR transforms to adapt on top of, with any number of jobs
enrolled=             # from local/enrol_mllr.sh or "kaldi-mllr enrol": decode once, or with --passes go on adapting
find_speakers=false   # ignore the speaker labels, and group the utterances by voice
space=                # what to leave: model (gmms.JOB), feature (trans.JOB) or both, as for SAT
keep_gmms=true        # false leaves out gmms.JOB, which is as large as the model for each speaker
passes=               # the most; by default 4, or 8 with --descend and 2 with --decoder regtree
descend=false         # go one tree level down in each pass, until the words stay the same
decoder=latgen        # or regtree: gmm-decode-faster-regtree-mllr, with one-path lattices
regtree=              # by default the model folder's, which is made if it is missing
mllr_config=          # a preset, such as conf/mllr/mdl-average.yaml
mllr_opts=            # options of "kaldi-mllr score", such as "--method=wpc"
silence_weight=       # by default 1 in model space and 0.01 in feature space
alignment_model=      # for the unadapted pass; by default final.alimdl, or else final.mdl
adapt_model=          # for feature transforms; by default the final model
final_model=          # to adapt and decode with; by default final.mdl
fmllr_update_type=full  # or diag, offset or none, for feature transforms
parallel_opts=        # ignored, as by steps/decode_fmllr.sh
max_fmllr_jobs=25     # jobs that run at once in the passes that do not search
acwt=0.083333
first_beam=8.0
first_max_active=300
beam=13.0
max_active=7000
lattice_beam=6.0
skip_scoring=false
scoring_opts=
# End of options.

echo "$0 $*"
# shellcheck source=local/mllr_functions.sh
. "$(dirname "$0")/mllr_functions.sh"
enter_recipe "$@"
# shellcheck source=/dev/null
. utils/parse_options.sh
[ $# -eq 3 ] || usage
set -o pipefail

graph=${1%/} data=${2%/} dir=${3%/}
src=$(dirname "$dir")
model=${final_model:-$src/final.mdl}
part=$data/split$nj
[ -z "$parallel_opts" ] || echo "$0: --parallel-opts is ignored; use --num-threads." >&2
[ -z "$enrolled" ] || [ ! -f "$enrolled/regtree" ] || regtree=${regtree:-$enrolled/regtree}

need_plain_paths "$graph" "$data" "$dir" "$si_dir" "$transform_dir" "$enrolled" "$regtree"
need_programs gmm-latgen-faster latgen-faster-mapped lattice-rescore-mapped lattice-to-post apply-cmvn
[ "$decoder" != regtree ] || need_programs gmm-decode-faster-regtree-mllr fstconvert linear-to-nbest
[ -e "$model" ] || die "$model does not exist: <decode-dir> goes inside the model's folder."
need_files "${adapt_model:-$model}" "${alignment_model:-$model}" \
  "$graph/HCLG.fst" "$graph/words.txt" "$graph/phones/silence.csl"
need_numbers stage num_threads max_fmllr_jobs acwt first_beam first_max_active beam max_active lattice_beam
for input in "$si_dir" "$transform_dir" "$enrolled" "$data" "$graph"; do
  [ ! "$input" -ef "$dir" ] || die "$dir is one of the inputs: decode into a folder of its own."
done
[ ! -f "$dir/final.mdl" ] || die "$dir holds a model or an alignment: decode into a folder of its own."
if $find_speakers; then
  [ -z "$transform_dir$enrolled" ] || die "--find-speakers makes new speakers: drop --transform-dir and --enrolled."
  [ ! "$data" -ef "$dir/grouped" ] || die "$data would be replaced: decode into a folder of its own."
  labelled=$data most_jobs=$nj plain_feats=''
  group_speakers
else
  split_speakers "$data" "$nj"
fi
# An enrolment that is $resumed goes through kaldi-mllr. Otherwise Kaldi's tables are only applied.
resumed='' has_strangers=false
if [ -n "$enrolled" ]; then
  [ -z "$transform_dir" ] || die "--enrolled brings its own transforms: drop --transform-dir."
  if [ -f "$enrolled/enrolment.json" ] || [ ! -f "$enrolled/spk2utt" ] || [ -n "$passes$(stranger "$data" <"$enrolled/spk2utt")" ]; then
    resumed=$enrolled enrolled=''
  else
    cmp -s "$enrolled/final.mdl" "$model" || die "$enrolled was enrolled with another model than $model."
    [ ! -f "$enrolled/trans.1" ] || transform_dir=$enrolled
    [ -z "$mllr_config$mllr_opts$space$silence_weight" ] ||
      echo "$0: without --passes, --enrolled adapts no further, so the options for adapting have no effect." >&2
  fi
fi
si_paths=''
if [ -n "$si_dir" ]; then
  need_job_files "$si_dir" lat.JOB.gz
  si_paths="ark:gunzip -c $si_dir/lat.1.gz | lattice-best-path ark:- ark:/dev/null ark:- 2>/dev/null |"
fi
plan "$src" "$part" "$graph/phones/silence.csl" --space="$space" --regtree="$regtree" \
  --transform-dir="$transform_dir" --graph-dir="$graph" \
  --si-dir="$si_dir" --si-alignments="$si_paths" --decoder="$decoder" --keep-gmms="$keep_gmms" \
  --alignment-model="$alignment_model" --adapt-model="$adapt_model" --final-model="$model" \
  --fmllr-update-type="$fmllr_update_type" --descend="$descend" --passes="$passes" \
  --mllr-config="$mllr_config" --find-speakers="$find_speakers" --enrolled="$resumed" \
  --mllr-opts="${silence_weight:+--silence-weight=$silence_weight} $mllr_opts"

# The result is put together here, so that an earlier one stays until the new one is whole.
new=$dir/unfinished
rm -rf "$new"
mkdir -p "$dir/log" "$new" || exit 1
given=$(gather_transforms "$transform_dir" "$new") || exit 1
place_regtree "$regtree" "$model" "$silence" "$new"

# run_pass <action> <folder>: the jobs of local/decode_mllr_job.sh, for $speakers, after $last.
run_pass() {
  local action=$1 out=$2 limit="--max-jobs-run $max_fmllr_jobs"
  [[ ! $action =~ first|search|enrolled|resumed ]] || limit=''
  rm -f "$out"/{text,text.*,lat.*.gz,trans.*,details.*,log/*.log}
  mkdir -p "$out/log"
  printf '%s\n' "${speakers[@]}" >"$out/speakers"
  echo "$nj" >"$out/num_jobs"
  declare -p action last part graph model alignment_model new plain_feats given enrolled acwt \
    first_beam first_max_active beam max_active lattice_beam num_threads \
    pass_options final_options final_tables with_fmllr by_transforms >"$out/settings"
  run_jobs "$cmd --num-threads $num_threads $limit" "$nj" "$out/log/$action.JOB.log" \
    "$(dirname "$0")/decode_mllr_job.sh" "$out" JOB
  need_clean_logs "$out"/log/"$action".*.log
  # The words are written last, and mark the pass as finished.
  LC_ALL=C sort "$out"/text.* >"$out/sorted" && rm "$out"/{text.*,settings} &&
    mv "$out/sorted" "$out/text" || exit 1
}

# ask_schedule: sets pass, action, speakers and changed, after the passes in $finished.
ask_schedule() {
  ask schedule "${schedule_options[@]}" "$data/spk2utt" "$new/unadapted.txt" "${finished[@]}"
}

best_paths() {
  echo "ark:gunzip -c $(job_list "$1" lat.JOB.gz) | lattice-best-path --acoustic-scale=$acwt ark:- ark:/dev/null ark:- 2>/dev/null |"
}

# The first pass's words are poor, so the groups are found again from those of pass 1.
regroup() {
  group_speakers "$(best_paths "$last")"
  rm -f "$last"/trans.*
  awk '{ print $1, 1 }' "$data/spk2utt" >"$last/speakers"
}

adapt_in_passes() {
  ! $find_speakers || group_speakers "$(best_paths "$last")" --quiet
  ask_schedule
  while [ "$action" != write ]; do
    local out=$dir/pass$pass start=$SECONDS said="pass $pass, $action of ${#speakers[@]} speaker(s)"
    if [ "$stage" -le $((2 * pass)) ]; then
      run_pass "$action" "$out"
    elif [ ! -f "$out/text" ]; then
      rm -r "$new"
      die "--stage $stage needs $out, which is not there: use --stage $((2 * pass - 1))."
    fi
    finished+=("$out") last=$out
    ! $find_speakers || [ "$pass" -ne 1 ] || regroup
    ask_schedule
    echo "$0: $said: $((SECONDS - start)) s, $changed of their words changed"
  done
  run_pass write "$new"
}

scored=("$dir") finished=() last='' pass='' action='' changed='' speakers=()
if [ -n "$resumed" ]; then
  echo "$0: decoding with the adaptation in $resumed"
  mapfile -t speakers < <(awk '{ print $1, 0 }' "$data/spk2utt")
  if [ -z "$passes" ] && ! $has_strangers; then
    run_pass resumed "$new"
    si_dir=''
  elif [ -z "$si_dir" ]; then
    run_pass resumed "$new/first"
    si_dir=$new/first
  fi
elif [ -z "$si_dir$enrolled" ]; then
  si_dir=$dir.si scored=("$dir.si" "$dir") start=$SECONDS
  if [ "$stage" -le 0 ]; then
    run_pass first "$new/first"
    publish "$new/first" "$si_dir" 'lat.*.gz' 'wer_*'
    echo "$0: unadapted pass: $((SECONDS - start)) s"
  fi
  need_job_files "$si_dir" lat.JOB.gz
fi
if [ -n "$si_dir" ]; then
  last=$si_dir
  $cmd "$dir/log/unadapted.log" set -o pipefail ';' \
    lattice-best-path --acoustic-scale="$acwt" "ark:gunzip -c $(job_list "$si_dir" lat.JOB.gz)|" ark,t:- '|' \
    utils/int2sym.pl -f 2- "$graph/words.txt" '>' "$new/unadapted.txt" || job_failed "$dir/log/unadapted.log"
fi
if [ -n "$enrolled" ]; then
  echo "$0: decoding with the adaptation in $enrolled"
  run_pass enrolled "$new"
  cat "$enrolled"/details.*.jsonl >"$new/details.1.jsonl"
elif [ -n "$si_dir" ]; then
  adapt_in_passes
fi

mv "$new/text" "$new/adapted.txt" && cp "$data/utt2spk" "$new/" && rm -f "$new"/{speakers,given_transforms} || exit 1
scorable=false reference=''
[ ! -f "$data/text" ] || $skip_scoring || reference=$data/text
ask summarise --words="$new/adapted.txt" --reference="$reference" --symbols="$graph/words.txt" "$data/spk2utt" "$new"
! $scorable || cp "$reference" "$new/reference.txt" || exit 1
relay_warnings "$new"/log/*.log
publish "$new" "$dir" 'lat.*.gz' 'gmms.*' 'xforms.*' 'trans.*' 'details.*' 'wer_*' unadapted.txt reference.txt
publish_groups
for out in "$dir"/pass[0-9]*; do
  [[ " ${finished[*]} " == *" $out "* ]] || rm -rf "$out"
done

if [ -f "$dir/reference.txt" ]; then
  for words in unadapted adapted; do
    [ ! -f "$dir/$words.txt" ] || echo "$0: best path, $words: $(compute-wer --print-args=false \
      --text --mode=all "ark:$data/text" "ark:$dir/$words.txt" | head -n 1)"
  done
fi
if $skip_scoring; then
  exit 0
elif [ -x local/score.sh ]; then
  read -r -a scoring <<<"$scoring_opts"
  for each in "${scored[@]}"; do
    local/score.sh "${scoring[@]}" --cmd "$cmd" "$data" "$graph" "$each" || die "scoring $each failed."
  done
else
  echo "$0: there is no local/score.sh; the lattices are in $dir"
fi
