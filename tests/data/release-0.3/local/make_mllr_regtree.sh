#!/usr/bin/env bash
# Usage: local/make_mllr_regtree.sh [options] <lang-dir> <model-dir>
#  e.g.: local/make_mllr_regtree.sh --max-leaves 64 data/lang exp/tri2
#
# Makes <model-dir>/regtree, with silence on a branch of its own. The other scripts make a
# default tree when there is none, so this is needed only for another size or a phonetic tree.
#
cmd=run.pl
stage=0
max_leaves=32
phonetic=false        # follow the lang folder's groups of phones
phone_classes=        # or this file's, one class of phones on each line
# End of options.

echo "$0 $*"
# shellcheck source=local/mllr_functions.sh
. "$(dirname "$0")/mllr_functions.sh"
enter_recipe "$@"
# shellcheck source=/dev/null
. utils/parse_options.sh
[ $# -eq 2 ] || usage

lang=${1%/} dir=${2%/}
need_plain_paths "$lang" "$dir" "$phone_classes"
need_programs
need_files "$dir/final.mdl" "$lang/phones/silence.csl"
need_numbers stage max_leaves
check info --lang-dir="$lang" "$dir/final.mdl"
options=(--max-leaves="$max_leaves" --silence-phones="$(cat "$lang/phones/silence.csl")")
if $phonetic || [ -n "$phone_classes" ]; then
  options+=(--lang-dir="$lang" --phone-classes="$phone_classes")
fi
if [ "$stage" -le 0 ]; then
  $cmd "$dir/log/make_regtree.log" \
    kaldi-mllr make-regtree "${options[@]}" "$dir/final.mdl" "$dir/regtree" ||
    job_failed "$dir/log/make_regtree.log"
  rm -f "$dir/regtree.made"
fi
echo "$0: made $dir/regtree"
