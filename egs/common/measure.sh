# shellcheck shell=bash
: "${nj:?}" "${decode_cmd:?}"

# measure <name> <model-dir> <data-dir> <script> <option>...
# Decodes into <model-dir>/decode_<data>_<name> and scores. The file "cost" there gets the CPU
# seconds, megabytes on disk and command. Scoring is not timed, and CPU time counts only with run.pl.
# $penalties, if it is set, replaces the insertion penalties of score.sh.
measure() {
  local dir=$2/decode_${3##*/}_$1 TIMEFORMAT='%U %S' cpu size
  rm -rf "$dir" "$dir.si"
  cpu=$({ time "${@:4}" --nj "$nj" --cmd "$decode_cmd" --skip-scoring true "$2/graph" "$3" "$dir" >&3 2>&3; } 2>&1)
  size=$(du -smc "$dir"{,.si} 2>/dev/null | tail -n 1 | cut -f 1) || true
  echo "$(echo "$cpu" | awk '{ printf "%.0f", $1 + $2 }') $size ${*:4}" >"$dir/cost"
  "$(dirname "${BASH_SOURCE[0]}")/score.sh" --cmd "$decode_cmd" ${penalties:+--penalties "$penalties"} \
    "$3" "$2/graph" "$dir" >&2
} 3>&2
