# shellcheck shell=bash
# What the kaldi-mllr scripts share: checks that run before any job, and ways to run jobs.
# Source it; it defines functions only.

die() {
  echo "$0: $*" >&2
  exit 1
}

# Prints the comment at the top of the calling script, and its options with their defaults.
usage() {
  awk '/^# End of options/ { exit }
    /^[a-z_]+=/ {
      name = substr($0, 1, index($0, "=") - 1)
      gsub("_", "-", name)
      print "  --" name " " substr($0, index($0, "=") + 1)
      next
    }
    NR > 1 { sub(/^# ?/, ""); print }' "$0" >&2
  exit 1
}

enter_recipe() {
  [ "${1:-}" != --help ] || usage
  # shellcheck source=/dev/null
  [ ! -f path.sh ] || . ./path.sh
  [ -w "${TMPDIR:-/tmp}" ] || unset TMPDIR
  [ -f utils/parse_options.sh ] ||
    die "Kaldi's utils/ is missing: run this in a recipe's folder, or make one with" \
      "ln -s \$KALDI_ROOT/egs/wsj/s5/{steps,utils} ."
}

# Kaldi's own scripts, and $cmd, split paths at spaces and hand them to a shell.
need_plain_paths() {
  local path
  for path in "$@"; do
    case $path in
      *[][[:space:]\"\'\`\$\;\&\|\<\>\(\)\*\?\\]* | *JOB*)
        die "Kaldi's steps cannot take the path \"$path\": rename it, or link to it by a plain name."
        ;;
    esac
  done
}

need_files() {
  local file
  for file in "$@"; do
    [ -e "$file" ] || die "$file does not exist: check the arguments and their order, which --help shows."
  done
}

# need_numbers <variable>...
need_numbers() {
  local name
  for name in "$@"; do
    [[ ${!name} =~ ^-?[0-9]*\.?[0-9]+\.?([eE][-+]?[0-9]+)?$ ]] || die "--${name//_/-} ${!name} is not a number."
  done
}

need_programs() {
  local program
  command -v kaldi-mllr >/dev/null ||
    die "kaldi-mllr is not on the PATH: add the folder it was installed in to path.sh."
  for program in "$@"; do
    command -v "$program" >/dev/null ||
      die "Kaldi's $program is not on the PATH: build Kaldi, and set KALDI_ROOT in path.sh."
  done
}

# check <command> <argument>...: runs kaldi-mllr, and stops with its complaint as one line.
check() {
  local message
  message=$(kaldi-mllr "$@" 2>&1 >/dev/null) || die "$(echo "${message#ERROR (*) }" | tr '\n' ' ')"
}

# split_speakers <data-dir> <nj>
split_speakers() {
  need_files "$1/feats.scp" "$1/cmvn.scp" "$1/spk2utt" "$1/utt2spk"
  [[ $2 =~ ^[1-9][0-9]*$ ]] || die "--nj $2 is not a number of jobs."
  local speakers
  speakers=$(grep -c . "$1/spk2utt")
  [ "$2" -le "$speakers" ] ||
    die "--nj $2 is more than the $speakers speakers of $1: use --nj $speakers or fewer."
  # Kaldi trusts an earlier split by its files' times, which copying and editing do not always change.
  local name
  for name in utt2spk feats.scp cmvn.scp text; do
    [ ! -f "$1/$name" ] || [ ! -f "$1/split$2/1/$name" ] ||
      cmp -s <(LC_ALL=C sort "$1/split$2"/*/"$name") <(listed_lines "$1" $name | LC_ALL=C sort) || rm -r "$1/split$2"
  done
  utils/split_data.sh "$1" "$2" || die "could not split $1: try utils/fix_data_dir.sh $1"
}

# listed_lines <data-dir> <file>: its lines for the folder's speakers and utterances.
listed_lines() {
  awk 'FILENAME == ARGV[1] && !second { listed[$1]; listed[$2]; next } $1 in listed' "$1/utt2spk" second=1 "$1/$2"
}

# job_list <dir> <pattern with JOB>: the files of all of the folder's jobs.
job_list() {
  local job
  for job in $(seq "$(cat "$1/num_jobs")"); do
    printf '%s ' "$1/${2/JOB/$job}"
  done
}

# need_job_files <dir> <pattern with JOB>
need_job_files() {
  need_files "$1/num_jobs"
  local files
  read -r -a files <<<"$(job_list "$1" "$2")"
  need_files "${files[@]}"
}

# ask <command> <argument>...: runs kaldi-mllr and takes over the variables that it prints.
# Its warnings go to the console, and its complaint stops the script.
ask() {
  local answers said status
  said=$(mktemp) || exit 1
  answers=$(kaldi-mllr "$@" 2>"$said")
  status=$?
  if [ $status -eq 0 ]; then
    sed "s|^LOG ([^)]*)|$0:|; s|^WARNING ([^)]*)|$0: WARNING:|" "$said" >&2
  else
    echo "$0: $(sed -n '/^ERROR/,$p' "$said" | sed 's/^ERROR ([^)]*) //' | tr '\n' ' ')" >&2
  fi
  rm "$said"
  [ $status -eq 0 ] || exit 1
  eval "$answers"
}

# plan <model-dir> <split-data-dir> <silence.csl> <option>...: sets the variables below.
# shellcheck disable=SC2034
plan() {
  plain_feats='' silence='' alignment_model='' regtree='' with_fmllr='' by_transforms='' order=''
  model_options=() feature_options=() folder_options=()
  pass_options=() final_options=() final_tables=() schedule_options=()
  ask plan --data-dir="$(dirname "$2")" "${@:4}" "$1" "$2/JOB" "$3"
}

# feature_pipe <a job's data-dir> [<transforms-rspecifier>]: an rspecifier of its features.
feature_pipe() {
  local step="transform-feats --utt2spk=ark:$1/utt2spk '${2:-}' ark:- ark:- |"
  echo "$plain_feats${2:+ $step}"
}

# all_transforms [<transform-dir>]: those of all of its jobs, so that their number does not matter.
all_transforms() {
  [ -z "$1" ] || echo "ark:cat $(job_list "$1" trans.JOB)|"
}

# stranger <data-dir>: its first speaker who starts no line of the standard input.
stranger() {
  awk 'NR == FNR && FILENAME != ARGV[2] { have[$1]; next } !($1 in have) { print $1; exit }' - "$1/spk2utt"
}

# gather_transforms <transform-dir> <out-dir>: as one plain archive, which needs no quoting.
gather_transforms() {
  [ -n "$1" ] || return 0
  local job
  for job in $(seq "$(cat "$1/num_jobs")"); do cat "$1/trans.$job"; done >"$2/given_transforms" || exit 1
  echo "ark:$2/given_transforms"
}

# place_regtree <regtree or nothing> <model> <silence-phones> <dir>: as <dir>/regtree.
place_regtree() {
  if [ -n "$1" ]; then
    cp "$1" "$4/regtree" || exit 1
  else
    check make-regtree --silence-phones="$3" "$2" "$4/regtree"
  fi
}

# publish <work-dir> <dir> <pattern>...: a finished result replaces the files that match in <dir>.
publish() {
  local pattern file
  mkdir -p "$2/log" || exit 1
  for pattern in "${@:3}"; do
    # shellcheck disable=SC2086
    rm -f "$2"/$pattern
  done
  for file in "$1"/log/* "$1"/*; do
    [ ! -f "$file" ] || mv -f "$file" "$2${file#"$1"}" || exit 1
  done
  rm -r "$1"
}

# job_failed <log>...: stops with the first error that they hold, ours before Kaldi's.
job_failed() {
  local pattern log
  for pattern in '^ERROR (kaldi-mllr' '^ERROR'; do
    log=$(grep -l "$pattern" "$@" 2>/dev/null | head -n 1)
    [ -z "$log" ] ||
      die "$(grep -m 1 -A 1 "$pattern" "$log" | sed 's/^ERROR ([^ ]* *[a-z-]*) //' | tr '\n' ' ')See $log"
  done
  die "a job failed: see $1"
}

# run_jobs <cmd> <nj> <log-with-JOB> <shell command>
# Kaldi's $cmd sees only the last status of a pipe; this makes any failure in it count.
run_jobs() {
  local logs=() job
  for job in $(seq "$2"); do logs+=("${3/JOB/$job}"); done
  $1 JOB=1:"$2" "$3" set -o pipefail ';' "${@:4}" || job_failed "${logs[@]}"
}

# Kaldi only warns, and goes on with what it got, when a command inside an rspecifier fails.
need_clean_logs() {
  local failed
  failed=$(grep -l '^ERROR\|had nonzero return status 256' "$@" | head -n 1)
  [ -z "$failed" ] || job_failed "$failed"
}

# relay_warnings <log>...: puts the first of our jobs' warnings on the console.
relay_warnings() {
  grep -h '^WARNING (kaldi-mllr' "$@" | grep -v 'is not adapted to\|has no posteriors' | sed 's/^[^)]*) //' |
    awk -v who="$0" -v where="$(dirname "$1")" '!seen[$0]++ && ++n <= 8 { print who ": WARNING: " $0 }
      END { if (n > 8) print who ": WARNING: " n - 8 " more are in " where }' >&2
}

# is_split_alike <ali-dir> <split-data-dir> <nj>: whether each job's alignments are that job's here.
is_split_alike() {
  local job
  [ "$(cat "$1/num_jobs" 2>/dev/null)" = "$3" ] || return 1
  for job in $(seq "$3"); do
    [ ! -f "$1/ali.$job.gz" ] || [ -z "$(copy-int-vector "ark:gunzip -c $1/ali.$job.gz|" ark,t:- 2>/dev/null |
      utils/filter_scp.pl --exclude "$2/$job/utt2spk" | cut -c 1)" ] || return 1
  done
}

# accumulate <cmd> <nj> <data-dir> <ali-dir> <regtree> <work-dir> <name> <option>...
# Sums "kaldi-mllr acc-stats" over the jobs, into <work-dir>/<name>.stats.
accumulate() {
  local cmd=$1 nj=$2 part=$3/split$2 ali=$4 tree=$5 work=$6 name=$7
  local options=("${@:8}") transforms='' files=() job
  [ ! -f "$ali/trans.1" ] || transforms=$(all_transforms "$ali")
  if [ -n "$transforms" ] && [[ " ${options[*]} " == *" --space=feature "* ]]; then
    # A feature-space prior describes the way from the plain features to the model's.
    options+=(--initial="$transforms")
    transforms=''
  fi
  # The same number of jobs need not be the same split. Each job then reads all alignments.
  [ -n "${job_alignments:-}" ] || { is_split_alike "$ali" "$part" "$nj" && job_alignments=$ali/ali.JOB.gz; } ||
    job_alignments=$(job_list "$ali" ali.JOB.gz)
  run_jobs "$cmd" "$nj" "$work/log/acc_$name.JOB.log" \
    kaldi-mllr acc-stats --verbose=1 --post-type=ali --spk2utt="ark:$part/JOB/spk2utt" "${options[@]}" \
    "$ali/final.mdl" "$(feature_pipe "$part/JOB" "$transforms")" "ark:gunzip -c $job_alignments|" \
    "$tree" "$work/$name.JOB.stats"
  for job in $(seq "$nj"); do files+=("$work/$name.$job.stats"); done
  $cmd "$work/log/sum_$name.log" kaldi-mllr sum-stats "$work/$name.stats" "${files[@]}" ||
    job_failed "$work/log/sum_$name.log"
  rm "${files[@]}"
  [ -z "${summarised:-}" ] || return 0
  summarised=true
  files=()
  for job in $(seq "$nj"); do files+=("$work/log/acc_$name.$job.log"); done
  relay_warnings "${files[@]}"
  sed -n 's/^LOG.* Used \([0-9]*\) utterances (\([0-9]*\) skipped.*/\1 \2/p' "${files[@]}" |
    awk -v who="$0" '{ used += $1; skipped += $2 } END { print who ": used " used " utterances, skipped " skipped }'
  ask summarise --alignments="ark:gunzip -c $(job_list "$ali" ali.JOB.gz)|" "$3/spk2utt"
}

# need_training_inputs <data-dir> <lang-dir> <ali-dir> <out-dir> <nj>
need_training_inputs() {
  need_plain_paths "$@"
  need_programs apply-cmvn
  need_files "$2/phones/silence.csl" "$3"/{final.mdl,ali.1.gz,num_jobs}
  need_job_files "$3" ali.JOB.gz
  split_speakers "$1" "$5"
  plan "$3" "$1/split$5" "$2/phones/silence.csl" --script=train --lang-dir="$2" \
    --transform-dir="$([ ! -f "$3/trans.1" ] || echo "$3")"
}

# group_speakers [<alignments-rspecifier> <option>...]: makes $data a folder of the groups of $labelled's
# utterances, in at most $most_jobs jobs. Without alignments, each utterance is a group.
# shellcheck disable=SC2034,SC2154
group_speakers() {
  local num_groups='' before=$part
  data=$dir/grouped.unfinished
  rm -rf "$data"
  ask group --alignments="${1:-}" "${@:2}" "$src" "$labelled" "$data"
  nj=$most_jobs
  [[ ! $nj =~ ^[0-9]+$ ]] || nj=$((nj < num_groups ? nj : num_groups))
  part=$data/split$nj
  split_speakers "$data" "$nj"
  plain_feats=${plain_feats//$before\//$part/}
}

# publish_groups: as $dir/grouped, or removes that of an earlier run.
publish_groups() {
  [ ! "$data" -ef "$dir/grouped" ] || return 0
  rm -rf "$dir/grouped"
  [ "$data" = "$dir/grouped.unfinished" ] || return 0
  rm -r "$data"/split*
  sed -i 's|/grouped.unfinished/cmvn.ark:|/grouped/cmvn.ark:|' "$data/cmvn.scp" &&
    cp "$data/utt2spk" "$dir/" && mv "$data" "$dir/grouped" || exit 1
  data=$labelled
}
