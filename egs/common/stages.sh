# shellcheck shell=bash
# The stages that all recipes share. start.sh sources this.
: "${stage:?}" "${stop_stage:?}" "${nj:?}" "${train_cmd:?}" "${decode_cmd:?}" "${python:?}"

in_stage() {
  [ "$stage" -le "$1" ] && [ "$1" -le "$stop_stage" ]
}

# need <stage> <file>...: what that stage makes, and a later one reads.
need() {
  local file
  for file in "${@:2}"; do
    [ -e "$file" ] || die "$PWD/$file is missing. Stage $1 makes it: run with --stage $1."
  done
}

# download <git-url>: into corpus/, unless --corpus named a copy.
download() {
  [[ -z ${corpus:-} || -d $corpus ]] || die "--corpus $corpus is not a folder: give an absolute path."
  [ -z "${corpus:-}" ] || return 0
  corpus=corpus
  [ -d corpus ] || { rm -rf corpus.tmp && git clone --depth 1 "$1" corpus.tmp && mv corpus.tmp corpus; }
}

# prepare <argument>...: runs the recipe's local/prepare_data.py, then makes the lang folder.
prepare() {
  rm -rf data
  PYTHONPATH=../common python3 local/prepare_data.py "$@"
  utils/prepare_lang.sh --position-dependent-phones false data/dict '<UNK>' data/dict/tmp data/lang \
    >data/prepare_lang.log
  fstcompile --isymbols=data/lang/words.txt --osymbols=data/lang/words.txt data/dict/grammar.txt |
    fstarcsort --sort_type=ilabel >data/lang/G.fst
}

make_features() {
  local set
  need 0 data/{train,test}/wav.scp
  for set in data/{train,test,adults}; do
    [ -d "$set" ] || continue
    steps/make_mfcc.sh --nj "$nj" --cmd "$train_cmd" "$set"
    steps/compute_cmvn_stats.sh "$set"
  done
}

# train <pdfs> <gaussians> <base-classes>: exp/tri1, with its graph, regression tree and fMLLR basis.
train() {
  local jobs=(--nj "$nj" --cmd "$train_cmd") utterances
  need 0 data/lang/G.fst
  need 1 data/train/cmvn.scp
  utterances=$(wc -l <data/train/text)
  utils/subset_data_dir.sh data/train $((utterances < 600 ? utterances : 600)) data/train_mono
  steps/train_mono.sh "${jobs[@]}" --totgauss $(($2 < 1000 ? $2 / 2 : 500)) data/train_mono data/lang exp/mono
  steps/align_si.sh "${jobs[@]}" data/train data/lang exp/mono exp/mono_ali
  steps/train_deltas.sh --cmd "$train_cmd" "$1" "$2" data/train data/lang exp/mono_ali exp/tri1
  utils/mkgraph.sh data/lang exp/tri1 exp/tri1/graph
  local/make_mllr_regtree.sh --cmd "$train_cmd" --max-leaves "$3" data/lang exp/tri1
  steps/get_fmllr_basis.sh --cmd "$train_cmd" data/train data/lang exp/tri1
}

# Each stock script at its defaults, on the scored utterances alone and without their transcripts.
decode_with_kaldi() {
  need 2 exp/tri1/{graph/HCLG.fst,fmllr.basis}
  rm -rf data/scored
  utils/subset_data_dir.sh --utt-list data/test/test_utts data/test data/scored
  measure unadapted exp/tri1 data/scored steps/decode.sh
  measure fmllr exp/tri1 data/scored steps/decode_fmllr.sh
  measure basis exp/tri1 data/scored steps/decode_basis_fmllr.sh
  measure map exp/tri1 data/scored steps/decode_with_map.sh --transform-dir exp/tri1/decode_scored_fmllr
}

# publish_results: exp/RESULTS replaces RESULTS only if it is the same experiment, and lacks nothing.
publish_results() {
  local systems=(sed -n '1p; s|/wer_[^/]*$||; s/^%WER[^]]*] *//p')
  if [ -f RESULTS ] && "${systems[@]}" RESULTS | grep -vxFf <("${systems[@]}" exp/RESULTS) >/dev/null; then
    echo "$0: this run is only a part of RESULTS, or another experiment. Its figures are in exp/RESULTS." >&2
  else
    cp exp/RESULTS RESULTS
  fi
}

# write_results <description> <model-dir> <scored-data-dir> <stage of Kaldi's scripts> <stage of ours>
write_results() {
  need "$4" "$2/decode_${3##*/}_"{unadapted,fmllr,basis,map}/best_words
  need "$5" "$2/decode_${3##*/}_mllr/best_words"
  "$python" ../common/results.py "${@:1:3}" >exp/RESULTS
  cat exp/RESULTS
  publish_results
}

# train_and_compare <pdfs> <gaussians> <base-classes> <amounts> <description>: stages 1 to 7.
# <amounts> lists the numbers of transcribed utterances to adapt on.
train_and_compare() {
  local n
  if in_stage 1; then make_features; fi
  if in_stage 2; then train "$1" "$2" "$3"; fi
  if in_stage 3; then decode_with_kaldi; fi
  if in_stage 4; then
    need 3 data/scored
    for n in $4; do enrol_with_kaldi "$n"; done
  fi
  if in_stage 5; then
    need 3 data/scored
    measure mllr exp/tri1 data/scored local/decode_mllr.sh
  fi
  if in_stage 6 && [ -n "$4" ]; then
    for n in $4; do need 4 "data/enrol$n"; done
    local/train_mllr_prior.sh --nj "$nj" --cmd "$train_cmd" data/train data/lang exp/tri1 exp/tri1_prior
    for n in $4; do enrol_with_mllr "$n"; done
  fi
  if in_stage 7; then write_results "$5" exp/tri1 data/scored 3 5; fi
}
