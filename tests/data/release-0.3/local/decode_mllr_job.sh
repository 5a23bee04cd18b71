#!/usr/bin/env bash
# Usage: local/decode_mllr_job.sh <pass-dir> <job>
#
# One job of one pass of local/decode_mllr.sh, which writes <pass-dir>/settings and calls this.
# It decodes the job's speakers that are in <pass-dir>/speakers. The others keep their lattices.
# Everything is joined by key, so the pass before may have been split in any way.
set -eo pipefail
export LC_ALL=C
[ $# -eq 2 ] || { echo "$0: local/decode_mllr.sh calls this; run that instead." >&2 && exit 1; }
out=$1 job=$2
action='' last='' part='' graph='' model='' alignment_model='' new='' plain_feats='' given=''
enrolled='' acwt='' first_beam='' first_max_active='' beam='' max_active='' lattice_beam=''
num_threads='' with_fmllr='' by_transforms='' pass_options=() final_options=() final_tables=()
# shellcheck source=/dev/null
. "$out/settings"
# shellcheck source=local/mllr_functions.sh
. "$(dirname "$0")/mllr_functions.sh"

# Kaldi's specifiers cannot hold every path that a scheduler makes up.
[[ ${TMPDIR:=/tmp} =~ ^[[:alnum:]_./+-]+$ && $TMPDIR != *JOB* && -w $TMPDIR ]] || export TMPDIR=$out
work=$(mktemp -d "$TMPDIR/kaldi-mllr.XXXXXX")
trap 'rm -rf "$work"' EXIT
touch "$work"/{old,new}.{lat,trans}.scp
own=$part/$job

# lines_of <keys> <table>: the table's lines for the first words of <keys>, in that order.
lines_of() {
  awk 'FILENAME == ARGV[1] { line[$1] = $0; next } $1 in line { print line[$1] }' "$2" "$1"
}

# unpack <name> <program> <command>: the archive that the command prints, for reading by key.
unpack() {
  "$2" "ark:$3|" "ark,scp:$work/old.$1.ark,$work/old.$1.scp" || [ ! -s "$work/old.$1.ark" ]
}

# renew <name> <keys> <program> <argument>...: the new entries, and the old where there is none.
renew() {
  sort -s -u -k1,1 "$work/new.$1.scp" "$work/old.$1.scp" >"$work/all.scp"
  lines_of "$2" "$work/all.scp" | sort -k1,1 >"$work/own.scp"
  [ ! -s "$work/own.scp" ] || "${@:3}" "scp:$work/own.scp" ark:-
}

unpack_last_pass() {
  [ ! -f "$last/lat.$job.gz" ] || unpack lat lattice-copy "gunzip -c $last/lat.$job.gz"
  if [ "$(lines_of "$own/utt2spk" "$work/old.lat.scp" | wc -l)" -ne "$(wc -l <"$own/utt2spk")" ]; then
    unpack lat lattice-copy "gunzip -c $(job_list "$last" lat.JOB.gz)"
  fi
  # The transforms of a --si-dir are not ours to build on.
  if [ -f "$last/speakers" ] && [ -f "$last/trans.1" ]; then
    unpack trans copy-feats "cat $(job_list "$last" trans.JOB)"
  fi
}

# Makes $work a data folder of this pass's utterances, a speaker after the other, and sets $feats.
choose_utterances() {
  sort -k1,1 "$own/utt2spk" >"$work/all"
  if [ "$action" = rescore ]; then
    lines_of "$work/old.lat.scp" "$own/utt2spk" | sort -k1,1 >"$work/all"
  fi
  if [[ $action =~ first|enrolled ]]; then
    cp "$work/all" "$work/chosen"
  else
    awk 'FILENAME == ARGV[1] { chosen[$1]; next } $2 in chosen' "$out/speakers" "$work/all" >"$work/chosen"
  fi
  utils/utt2spk_to_spk2utt.pl "$work/chosen" >"$work/spk2utt"
  utils/spk2utt_to_utt2spk.pl "$work/spk2utt" >"$work/utt2spk"
  lines_of "$work/utt2spk" "$own/feats.scp" >"$work/feats.scp"
  lines_of "$work/utt2spk" "$work/old.lat.scp" >"$work/lat.scp"
  cp "$own/cmvn.scp" "$work/"
  order=ark,s,cs
  cmp -s "$work/chosen" "$work/utt2spk" || order=ark,o
  local pattern=$part/JOB
  plain_feats=${plain_feats//$pattern/$work}
  plain_feats=$order:${plain_feats#*:}
  feats=$(feature_pipe "$work" "$given")
}

# adapt <option>... <model> <features> [<scores>]: on the posteriors of the last pass's lattices.
adapt() {
  local options=(--verbose=1 --spk2utt="ark:$work/spk2utt" --pass-of="$out/speakers" --regtree="$new/regtree")
  local posteriors="lattice-to-post --acoustic-scale=$acwt scp:$work/lat.scp ark:-"
  [ -s "$work/lat.scp" ] || posteriors=true
  [ ! -s "$work/old.trans.scp" ] || options+=(--initial="scp:$work/old.trans.scp")
  options+=(--posteriors="$order:$posteriors |" --compose="$given")
  echo "kaldi-mllr score ${options[*]} $*" >&2
  kaldi-mllr score "${options[@]}" --write-details="$out/details.$job.jsonl" "$@"
}

# search <lattice-beam>: from scores on the standard input.
search() {
  # This one starts afresh for each utterance, so a lattice does not depend on those before it.
  local program=(latgen-faster-mapped-parallel --num-threads="$num_threads")
  command -v "${program[0]}" >/dev/null || program=(latgen-faster-mapped)
  "${program[@]}" "${limits[@]}" "$seldom" --lattice-beam="$1" "$model" "$graph/HCLG.fst" ark:- "$lattices"
}

# search_with_transforms <xforms-rspecifier> <features>
search_with_transforms() {
  gmm-decode-faster-regtree-mllr "${limits[@]}" --utt2spk="ark:$work/utt2spk" "$model" \
    "fstconvert --fst_type=vector $graph/HCLG.fst |" "$new/regtree" "$2" "$1" "ark:$work/words" "ark:$work/ali"
  linear-to-nbest "ark:$work/ali" "ark:$work/words" '' '' "$lattices"
}

first() {
  local program=(gmm-latgen-faster)
  [ "$num_threads" -eq 1 ] || program=(gmm-latgen-faster-parallel --num-threads="$num_threads")
  "${program[@]}" --beam="$first_beam" --max-active="$first_max_active" --min-active=20 --acoustic-scale="$acwt" \
    --allow-partial=true "$seldom" --lattice-beam=4 "$alignment_model" "$graph/HCLG.fst" "$feats" "$lattices"
}

decode_enrolled() {
  local gmms=''
  [ ! -f "$enrolled/gmms.1" ] || gmms="ark:cat $(job_list "$enrolled" gmms.JOB)|"
  if [ -n "$gmms" ] && $by_transforms; then
    search_with_transforms "ark:cat $(job_list "$enrolled" xforms.JOB)|" "$feats"
  else
    kaldi-mllr score --spk2utt="ark:$work/spk2utt" --gmms="$gmms" "$model" "$feats" ark:- |
      search "$lattice_beam"
  fi
}

adapt_and_decode() {
  local options=("${pass_options[@]}") trans=$work/new.trans table
  ! $with_fmllr || options+=(--write-trans="ark,scp:$trans.ark,$trans.scp")
  if $by_transforms; then
    adapt "${options[@]}" --write-xforms="ark:$work/xforms" "$model" "$feats"
    ! $with_fmllr || feats=$(feature_pipe "$work" "scp:$trans.scp")
    search_with_transforms "ark:$work/xforms" "$feats"
  elif [ "$action" = resumed ]; then
    # If no pass follows, the feature transforms alone would pass for the whole adaptation.
    for table in "${final_tables[@]}"; do
      [[ $out != "$new" || $table = trans ]] || options+=("--write-$table=ark:$out/$table.$job")
    done
    adapt "${options[@]}" "$model" "$feats" ark:- | search "$lattice_beam"
  elif [ "$action" = search ]; then
    # Wider than the final lattices, so that rescoring has more to choose from.
    adapt "${options[@]}" "$model" "$feats" ark:- | search "$(awk "BEGIN { print $lattice_beam + 2 }")"
  else
    adapt "${options[@]}" --rescoring "$model" "$feats" ark:- |
      lattice-rescore-mapped "$model" "scp:$work/lat.scp" "$order:-" "$lattices"
  fi
}

write_tables() {
  local options=("${final_options[@]}" --num-threads="$num_threads") table
  for table in "${final_tables[@]}"; do options+=("--write-$table=ark:$out/$table.$job"); done
  adapt "${options[@]}" "$model" "$feats"
}

limits=(--beam="$beam" --max-active="$max_active" --acoustic-scale="$acwt" --allow-partial=true)
# Pruning the growing lattice less often saves a third of a search, and leaves the same lattice.
seldom=--prune-interval=200
lattices=ark,scp:$work/new.lat.ark,$work/new.lat.scp
copy=(lattice-copy) compression=-1
[[ $action =~ first|enrolled|resumed ]] || unpack_last_pass
choose_utterances
if [ -s "$work/utt2spk" ]; then
  case $action in
    first) first ;;
    enrolled) decode_enrolled ;;
    write) write_tables ;;
    *) adapt_and_decode ;;
  esac
fi
if [ "$action" = write ]; then
  copy=(lattice-determinize-pruned --acoustic-scale="$acwt" --beam="$lattice_beam") compression=-6
elif $with_fmllr && [[ $action =~ search|rescore|resumed ]]; then
  renew trans "$own/spk2utt" copy-feats >"$out/trans.$job"
fi
renew lat "$own/utt2spk" "${copy[@]}" | tee "$work/lattices" | gzip -c "$compression" >"$out/lat.$job.gz"
: >"$out/text.$job"
[ ! -s "$work/lattices" ] || lattice-best-path --acoustic-scale="$acwt" "ark:$work/lattices" ark,t:- 2>/dev/null |
  utils/int2sym.pl -f 2- "$graph/words.txt" >"$out/text.$job"
