#!/usr/bin/env bash
# Usage: local/adapt_corpus_mllr.sh [options] <data-dir> <lang-or-graph-dir> <src-dir> <new-model-dir>
#  e.g.: local/adapt_corpus_mllr.sh --nj 20 data/children data/lang exp/tri3 exp/tri3_children
#
# "kaldi-mllr adapt-corpus" in jobs: adapts a model to a whole population. With a lang folder it
# uses the transcripts, and with a graph it needs none.
#
nj=4
cmd=run.pl
mllr_opts=            # options of "kaldi-mllr adapt-corpus", such as "--find-speakers"
# End of options.

echo "$0 $*"
# shellcheck source=local/mllr_functions.sh
. "$(dirname "$0")/mllr_functions.sh"
enter_recipe "$@"
# shellcheck source=/dev/null
. utils/parse_options.sh
[ $# -eq 4 ] || usage
set -o pipefail

data=${1%/} labels=${2%/} src=${3%/} dir=${4%/}
need_plain_paths "$data" "$labels" "$src" "$dir"
need_programs
need_files "$labels" "$src/final.mdl"
check update-corpus "$src" "$dir"
split_speakers "$data" "$nj"
mkdir -p "$dir/log" || exit 1
rm -f "$dir"/log/acc.*

read -r -a options <<<"$mllr_opts"
run_jobs "$cmd" "$nj" "$dir/log/acc.JOB.log" kaldi-mllr acc-corpus --num-threads=1 "${options[@]}" \
  "$src" "$data/split$nj/JOB" "$labels" "$dir/log/acc.JOB.stats"
relay_warnings "$dir"/log/acc.*.log
$cmd "$dir/log/update.log" kaldi-mllr update-corpus "$src" "$dir" "$dir"/log/acc.*.stats ||
  job_failed "$dir/log/update.log"
rm "$dir"/log/acc.*.stats
echo "$0: the adapted model is in $dir; the graph of $src serves for it"
