# shellcheck shell=bash
# What enrol_mllr.sh and align_mllr.sh share. Source it after mllr_functions.sh.
# The functions use the script's data, lang, src, dir, nj, cmd and stage, and what plan sets.
# shellcheck disable=SC2034,SC2154

# start_alignment <option of plan>...: checks everything. The result is put together in $new.
start_alignment() {
  local input
  model=$src/final.mdl part=$data/split$nj new=$dir/unfinished
  need_plain_paths "$data" "$lang" "$src" "$dir"
  need_programs compile-train-graphs gmm-align-compiled apply-cmvn
  need_files "$model" "$src/tree" "$data/text" "$lang"/{L.fst,words.txt,oov.int,phones/silence.csl}
  need_numbers stage beam retry_beam
  for input in "$data" "$lang" "$src" "${transform_dir:-}"; do
    [ ! "$input" -ef "$dir" ] || die "$dir is one of the inputs: give a folder of its own for the output."
  done
  for input in "$dir"/{graph*,questions.int,[0-9]*.mdl,HCLG.fst,feats.scp,L.fst}; do
    [ ! -e "$input" ] || die "$dir holds another step's work, such as $input: give a folder of its own for the output."
  done
  [ ! -f "$dir/lat.1.gz" ] || [ -f "$dir/final.mdl" ] || die "$dir holds a decode: give a folder of its own for the output."
  if [ "${find_speakers:-}" = true ] && [ -z "${labelled:-}" ]; then
    labelled=$data most_jobs=$nj plain_feats=''
    group_speakers
  fi
  split_speakers "$data" "$nj"
  plan "$src" "$part" "$lang/phones/silence.csl" --lang-dir="$lang" "$@"
  [ "$stage" -gt 0 ] || rm -rf "$new"
  mkdir -p "$dir/log" "$new" || exit 1
  cmp -s <(speakers_by_job) "$new/jobs" || rm -f "$new"/*
  speakers_by_job >"$new/jobs"
  echo "$nj" >"$new/num_jobs"
  cp "$model" "$new/" || exit 1
}

speakers_by_job() {
  local job
  echo 'version 1'
  for job in $(seq "$nj"); do sed "s/^/$job /" "$part/$job/spk2utt"; done
}

# is_done <stage> <pattern with JOB>: whether --stage skips it, and its files are there to go on from.
is_done() {
  [ "$stage" -gt "$1" ] || return 1
  local job name
  for job in $(seq "$nj"); do
    name=${2/JOB/$job}
    if [ ! -f "$new/$name" ] && cmp -s {"$dir","$new"}/num_jobs && cmp -s {"$dir","$new"}/final.mdl &&
      { [ ! -f "$dir/jobs" ] || cmp -s {"$dir","$new"}/jobs; }; then
      cp "$dir/$name" "$new/" 2>/dev/null
    fi
    [ -f "$new/$name" ] || { echo "$0: there is no $name of these jobs, so stage $1 runs again" >&2 && return 1; }
  done
}

# graph_command <options>: a job's command that prints its training graphs.
graph_command() {
  local symbols=''
  [ ! -f "$lang/phones/disambig.int" ] || symbols=--read-disambig-syms=$lang/phones/disambig.int
  echo "utils/sym2int.pl --map-oov $(cat "$lang/oov.int") -f 2- $lang/words.txt $part/JOB/text |" \
    "compile-train-graphs $symbols $* $src/tree $model $lang/L.fst ark:- ark:-"
}

# step <log-name> <command>...: runs the jobs, and stops at any error in them.
step() {
  rm -f "$dir/log/$1".*.log
  run_jobs "$cmd" "$nj" "$dir/log/$1.JOB.log" "${@:2}"
  need_clean_logs "$dir/log/$1".*.log
}

compile_graphs() {
  local words
  read -r -a words <<<"$(graph_command '')"
  step compile_graphs "${words[@]}" '|' gzip -c -1 '>' "$new/fsts.part.JOB" '&&' mv "$new/fsts.part.JOB" "$new/fsts.JOB.gz"
}

# align <log-name> <name> <model> <features> <option>...: into $new/<name>.JOB.gz.
align() {
  step "$1" gmm-align-compiled --beam="$beam" "${@:5}" "$3" "ark:gunzip -c $new/fsts.JOB.gz|" "$4" ark:- '|' \
    gzip -c '>' "$new/ali.part.JOB" '&&' mv "$new/ali.part.JOB" "$new/$2.JOB.gz"
  ask summarise --quiet --alignments="ark:gunzip -c $(job_list "$new" "$2.JOB.gz")|" --logs="$dir/log" "$data/spk2utt"
}

# adapt <space> <features> <posteriors> <output> <option>...
adapt() {
  echo "$0: adapting in $1 space"
  step "adapt_$1" kaldi-mllr est --verbose=1 "${@:5}" --spk2utt="ark:$part/JOB/spk2utt" \
    --write-details="$new/details.JOB.jsonl" "$model" "$2" "$3" "$new/regtree" "$4"
  relay_warnings "$dir/log/adapt_$1".*.log
}

# adapt_features <alignments> <features> <option>...: into $new/trans.JOB.
adapt_features() {
  local posteriors=$order:$new/$1.JOB.gz kind=ali
  if [ "$alignment_model" != "$model" ]; then
    # A SAT model does not fit these features yet, so the other one shares them among Gaussians.
    posteriors="$order:gunzip -c $new/$1.JOB.gz | ali-to-post ark:- ark:- |" kind=gpost
    posteriors="$posteriors gmm-post-to-gpost $alignment_model '$2' $order:- ark:- |"
  fi
  adapt feature "$2" "$posteriors" "ark:$new/trans.JOB" "${feature_options[@]}" --post-type=$kind "${@:3}"
}

# What the training scripts look for beside the alignments.
model_files=(tree final.alimdl final.occs final.mat full.mat splice_opts cmvn_opts delta_opts phones.txt)

# Says what was done, and replaces all that an earlier run of either script left.
finish_alignment() {
  ask summarise --alignments="ark:gunzip -c $(job_list "$new" ali.JOB.gz)|" "$data/spk2utt" "$new"
  rm -f "$new/given_transforms"
  publish "$new" "$dir" 'ali.*.gz' 'fsts.*.gz' 'trans.*' 'details.*' 'gmms.*' 'xforms.*' 'lat.*.gz' \
    spk2utt regtree "${model_files[@]}" utt2spk
  publish_groups
}
