#!/usr/bin/env bash
# Usage: local/decode_mllr.sh [options] <graph-dir> <data-dir> <decode-dir>
#  e.g.: local/decode_mllr.sh --nj 4 exp/tri2/graph data/test exp/tri2/decode_mllr_test
#
# Stands where steps/decode_fmllr.sh stands. It decodes, adapts to each speaker on the lattices'
# posteriors, decodes again, refines once more, and leaves lat.*.gz for local/score.sh.
# The model is in the folder above <decode-dir>.
# Stage 0 is the unadapted pass; pass N adapts in stage 2N-1 and decodes in stage 2N.
#
nj=4
cmd=run.pl
stage=0
num_threads=1         # for adapting; gmm-latgen-map has one thread
si_dir=               # an unadapted decode to start from, with any number of jobs
transform_dir=        # fMLLR transforms to adapt on top of, with any number of jobs
enrolled=             # a folder from local/enrol_mllr.sh: decode once, with its adaptation
space=                # model, feature (leaves trans.JOB) or both; both for SAT, else model
passes=2              # times to adapt and decode again
descend=false         # go one tree level down in each pass, until the words stay the same
decoder=latgen        # or regtree: gmm-decode-faster-regtree-mllr, with one-path lattices
regtree=              # by default the model folder's, which is made if it is missing
mllr_config=          # a preset, such as conf/mllr/mdl-average.yaml
mllr_opts=            # options of "kaldi-mllr est", such as "--method=wpc"
silence_weight=       # by default 1 in model space and 0.01 in feature space
alignment_model=      # for the unadapted pass; by default final.alimdl, or else final.mdl
adapt_model=          # for feature transforms; by default the final model
final_model=          # to adapt and decode with; by default final.mdl
fmllr_update_type=full  # or diag or offset, for feature transforms
parallel_opts=        # ignored, as by steps/decode_fmllr.sh
max_fmllr_jobs=25     # adapting jobs that run at once
acwt=0.083333
first_beam=10.0
first_max_active=2000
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
adapt_model=${adapt_model:-$model}
: "$parallel_opts"
part=$data/split$nj
[ -z "$enrolled" ] || regtree=${regtree:-$enrolled/regtree}
regtree=${regtree:-$src/regtree} given_regtree=$regtree
[ "$model" -ef "$src/final.mdl" ] || [ "$regtree" != "$src/regtree" ] || given_regtree=''

need_plain_paths "$graph" "$data" "$dir" "$si_dir" "$transform_dir" "$enrolled" "$regtree"
need_programs gmm-latgen-faster gmm-latgen-map lattice-to-post lattice-best-path apply-cmvn
need_files "$model" "$adapt_model" "$graph/HCLG.fst" "$graph/words.txt" "$graph/phones/silence.csl"
check info --graph-dir="$graph" "$model"
[[ $decoder =~ ^(latgen|regtree)$ ]] || die "--decoder is latgen or regtree, not $decoder."
[ "$decoder" = latgen ] || need_programs gmm-decode-faster-regtree-mllr fstconvert linear-to-nbest
for input in "$si_dir" "$transform_dir" "$enrolled" "$data" "$graph"; do
  [ ! "$input" -ef "$dir" ] || die "$dir is one of the inputs: decode into a folder of its own."
done
split_speakers "$data" "$nj"
if [ -n "$enrolled" ]; then
  [ -f "$enrolled/spk2utt" ] || die "$enrolled is not a finished enrolment: run local/enrol_mllr.sh."
  [ -z "$transform_dir" ] || die "--enrolled brings its own transforms: drop --transform-dir."
  cmp -s "$enrolled/final.mdl" "$model" || die "$enrolled was enrolled with another model than $model."
  missing=$(stranger "$data" <"$enrolled/spk2utt")
  [ -z "$missing" ] || die "the speaker $missing of $data is not enrolled in $enrolled."
  [ ! -f "$enrolled/trans.1" ] || transform_dir=$enrolled
fi
need_transforms "$transform_dir" "$data"
[ -z "$si_dir" ] || need_files "$si_dir/num_jobs" "$si_dir/lat.1.gz"
need_files "${alignment_model:-$model}"
plan "$src" "$part" "$graph/phones/silence.csl" --space="$space" --regtree="$given_regtree" \
  --has-transforms="$([ -n "$transform_dir" ] && echo true || echo false)" \
  --alignment-model="$alignment_model" --adapt-model="$adapt_model" --final-model="$model" \
  --fmllr-update-type="$fmllr_update_type" --descend="$descend" --passes="$passes" \
  --mllr-config="$mllr_config" \
  --mllr-opts="${silence_weight:+--silence-weight=$silence_weight} $mllr_opts"

mkdir -p "$dir/log"
given=$(gather_transforms "$transform_dir" "$dir") || exit 1
if [ -z "$given_regtree" ]; then
  regtree=$dir/regtree
  check make-regtree --silence-phones="$silence" "$model" "$regtree"
fi
ensure_regtree "$cmd" "$src" "$silence" "$regtree" "$dir/log"

# decode <out-dir> <model> <features> <beam> <max-active> [<gmms> <xforms>]
decode() {
  local out=$1 search=(--beam="$4" --max-active="$5" --acoustic-scale="$acwt" --allow-partial=true)
  local speakers=--utt2spk=ark:$part/JOB/utt2spk job
  if [ -z "${6:-}" ]; then
    job=(gmm-latgen-faster "${search[@]}" --lattice-beam="$lattice_beam"
      "$2" "$graph/HCLG.fst" "$3" ark:-)
  elif [ "$decoder" = latgen ]; then
    job=(gmm-latgen-map "${search[@]}" --lattice-beam="$lattice_beam" "$speakers"
      "$2" "$6" "$graph/HCLG.fst" "$3" ark:-)
  else
    job=(gmm-decode-faster-regtree-mllr "${search[@]}" "$speakers" "$2"
      "fstconvert --fst_type=vector $graph/HCLG.fst |" "$regtree" "$3" "$7"
      "ark:$out/words.JOB" "ark:$out/ali.JOB" '&&'
      linear-to-nbest "ark:$out/ali.JOB" "ark:$out/words.JOB" "''" "''" ark:-)
  fi
  mkdir -p "$out/log"
  rm -f "$out"/lat.*.gz "$out"/log/decode.*.log
  echo "$nj" >"$out/num_jobs"
  run_jobs "$cmd" "$nj" "$out/log/decode.JOB.log" "${job[@]}" '|' gzip -c '>' "$out/lat.JOB.tmp" \
    '&&' mv "$out/lat.JOB.tmp" "$out/lat.JOB.gz"
  need_clean_logs "$out"/log/decode.*.log
}

# transcribe <lattice-dir> <out-file>: the best paths, as words.
transcribe() {
  $cmd "$dir/log/$(basename "$2" .txt).log" set -o pipefail ';' \
    lattice-best-path --acoustic-scale="$acwt" "ark:gunzip -c $(job_list "$1" lat.JOB.gz)|" ark,t:- '|' \
    utils/int2sym.pl -f 2- "$graph/words.txt" '>' "$2" || exit 1
}

# adapt <space> <lattice-dir> <out-dir> <transforms to apply> <option>...
adapt() {
  local feats est target lattices=$2/lat.JOB.gz posteriors output=ark:$3/xforms.JOB
  feats=$(feature_pipe "$part" "$4")
  [ "$(cat "$2/num_jobs")" = "$nj" ] || lattices=$(job_list "$2" lat.JOB.gz)
  posteriors="ark,s,cs:gunzip -c $lattices | lattice-to-post --acoustic-scale=$acwt ark:- ark:- |"
  if [ "$1" = model ]; then
    target=$model est=("${model_options[@]}" --write-gmms="ark:$3/gmms.JOB")
  else
    target=$adapt_model est=("${feature_options[@]}") output=ark:$3/trans.JOB
    [ -z "$4" ] || est+=(--compose="$4")
    if [ "$2" = "$si_dir" ] && [ "$alignment_model" != "$target" ]; then
      posteriors="$posteriors gmm-post-to-gpost $alignment_model '$feats' ark,s,cs:- ark:- |"
      est+=(--post-type=gpost)
    fi
  fi
  run_jobs "$cmd --num-threads $num_threads --max-jobs-run $max_fmllr_jobs" "$nj" "$3/log/adapt_$1.JOB.log" \
    kaldi-mllr est "${est[@]}" "${@:5}" --supervised=false --num-threads="$num_threads" \
    --spk2utt="ark:$part/JOB/spk2utt" --write-details="$3/details.JOB.jsonl" \
    "$target" "$feats" "$posteriors" "$regtree" "$output"
}

# Adapts on the lattices in $last and decodes into $out, as pass number $pass.
run_pass() {
  local transforms=$given gmms='' xforms='' initial=() tying
  mkdir -p "$out/log"
  [ "$stage" -ge $((2 * pass)) ] || echo "$nj" >"$out/num_jobs"
  need_same_jobs "$out" "$nj"
  if [ "$space" != model ]; then
    [ "$pass" -eq 1 ] || initial=(--initial="ark:$last/trans.JOB")
    [ "$stage" -gt $((2 * pass - 1)) ] || adapt feature "$last" "$out" "$given" "${initial[@]}"
    transforms=ark:$out/trans.JOB
  fi
  # With both spaces, the first pass only brings the features within the model's reach.
  if [ "$space" = model ] || { [ "$space" = both ] && [ "$pass" -ge $((passes > 1 ? 2 : 1)) ]; }; then
    initial=()
    [ "$pass" -eq 1 ] || [ ! -f "$last/gmms.1" ] || initial=(--initial="ark,s,cs:$last/gmms.JOB")
    read -r -a tying <<<"${descent[pass - 1]:-}"
    initial+=("${tying[@]}")
    [ "$stage" -gt $((2 * pass - 1)) ] || adapt model "$last" "$out" "$transforms" "${initial[@]}"
    gmms=ark,s,cs:$out/gmms.JOB xforms=ark,s,cs:$out/xforms.JOB
  fi
  [ "$stage" -gt $((2 * pass)) ] || decode "$out" "$model" \
    "$(feature_pipe "$part" "$transforms")" "$beam" "$max_active" "$gmms" "$xforms"
}

scored=("$dir")
rm -f "$dir"/{lat.*.gz,gmms.*,xforms.*,trans.*,details.*,unadapted.txt,adapted.txt}
if [ -n "$enrolled" ]; then
  last=$dir/pass1 gmms='' xforms=''
  if [ -f "$enrolled/gmms.1" ]; then
    gmms="ark,s,cs:cat $(job_list "$enrolled" gmms.JOB)|"
    xforms="ark,s,cs:cat $(job_list "$enrolled" xforms.JOB)|"
  fi
  [ "$stage" -gt 2 ] || rm -rf "$last"
  echo "$0: decoding with the adaptation in $enrolled"
  [ "$stage" -gt 2 ] || decode "$last" "$model" "$(feature_pipe "$part" "$given")" \
    "$beam" "$max_active" "$gmms" "$xforms"
  cat "$enrolled"/details.*.jsonl >"$dir/details.1.jsonl"
  [ -z "$si_dir" ] || transcribe "$si_dir" "$dir/unadapted.txt"
  transcribe "$last" "$dir/adapted.txt"
else
  if [ -z "$si_dir" ]; then
    si_dir=$dir.si scored=("$dir.si" "$dir")
    [ "$stage" -gt 0 ] || echo "$0: decoding unadapted"
    [ "$stage" -gt 0 ] || decode "$si_dir" "$alignment_model" \
      "$(feature_pipe "$part" "$given")" "$first_beam" "$first_max_active"
  fi
  last=$si_dir words=$dir/unadapted.txt
  need_files "$last/lat.1.gz"
  transcribe "$last" "$words"
  for pass in $(seq "$passes"); do
    out=$dir/pass$pass
    [ "$stage" -ge $((2 * pass)) ] || rm -rf "$out"
    echo "$0: pass $pass: adapting in $space space, and decoding"
    run_pass
    transcribe "$out" "$dir/pass$pass.txt"
    last=$out previous=$words words=$dir/pass$pass.txt
    if $descend && cmp -s "$previous" "$words"; then break; fi
  done
  cp "$words" "$dir/adapted.txt"
fi

for file in "$last"/{lat.*.gz,gmms.*,xforms.*,trans.*,details.*,num_jobs}; do
  [ ! -f "$file" ] || ln -f "$file" "$dir/" 2>/dev/null || cp "$file" "$dir/" || exit 1
done
[ "$regtree" -ef "$dir/regtree" ] || cp -f "$regtree" "$dir/regtree" || exit 1
cp -f "$data/utt2spk" "$dir/" || exit 1

if [ -f "$data/text" ] && ! $skip_scoring; then
  cp -f "$data/text" "$dir/reference.txt"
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
