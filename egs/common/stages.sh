# shellcheck shell=bash
# The stages that all recipes share. start.sh sources this.
: "${stage:?}" "${stop_stage:?}" "${nj:?}" "${cmd:?}" "${python:?}"

in_stage() {
  [ "$stage" -le "$1" ] && [ "$1" -le "$stop_stage" ]
}

# download <git-url>: into corpus/, unless --corpus named a copy.
download() {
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
  for set in data/{train,test,adults}; do
    [ -d $set ] || continue
    steps/make_mfcc.sh --nj "$nj" --cmd "$cmd" $set
    steps/compute_cmvn_stats.sh $set
  done
}

# train <pdfs> <gaussians> <base-classes>: exp/tri1, with its graph, regression tree and fMLLR basis.
train() {
  local jobs=(--nj "$nj" --cmd "$cmd") utterances
  utterances=$(wc -l <data/train/text)
  utils/subset_data_dir.sh data/train $((utterances < 600 ? utterances : 600)) data/train_mono
  steps/train_mono.sh "${jobs[@]}" --totgauss $(($2 < 1000 ? $2 / 2 : 500)) data/train_mono data/lang exp/mono
  steps/align_si.sh "${jobs[@]}" data/train data/lang exp/mono exp/mono_ali
  steps/train_deltas.sh --cmd "$cmd" "$1" "$2" data/train data/lang exp/mono_ali exp/tri1
  utils/mkgraph.sh data/lang exp/tri1 exp/tri1/graph
  local/make_mllr_regtree.sh --cmd "$cmd" --max-leaves "$3" data/lang exp/tri1
  steps/get_fmllr_basis.sh --cmd "$cmd" data/train data/lang exp/tri1
}

# Each stock script at its defaults, on the scored utterances alone and without their transcripts.
decode_with_kaldi() {
  rm -rf data/scored
  utils/subset_data_dir.sh --utt-list data/test/test_utts data/test data/scored
  measure unadapted exp/tri1 data/scored steps/decode.sh
  measure fmllr exp/tri1 data/scored steps/decode_fmllr.sh
  measure basis exp/tri1 data/scored steps/decode_basis_fmllr.sh
  measure map exp/tri1 data/scored steps/decode_with_map.sh --transform-dir exp/tri1/decode_scored_fmllr
}

# write_results <description> <model-dir> <scored-data-dir>
write_results() {
  "$python" ../common/results.py "$@" >exp/RESULTS
  cp exp/RESULTS RESULTS
  cat RESULTS
}

# train_and_compare <pdfs> <gaussians> <base-classes> <amounts> <description>: stages 1 to 7.
# <amounts> lists the numbers of transcribed utterances to adapt on.
train_and_compare() {
  local n
  if in_stage 1; then make_features; fi
  if in_stage 2; then train "$1" "$2" "$3"; fi
  if in_stage 3; then decode_with_kaldi; fi
  if in_stage 4; then for n in $4; do enrol_with_kaldi "$n"; done; fi
  if in_stage 5; then measure mllr exp/tri1 data/scored local/decode_mllr.sh --keep-gmms false; fi
  if in_stage 6 && [ -n "$4" ]; then
    local/train_mllr_prior.sh --nj "$nj" --cmd "$cmd" data/train data/lang exp/tri1 exp/tri1_prior
    for n in $4; do enrol_with_mllr "$n"; done
  fi
  if in_stage 7; then write_results "$5" exp/tri1 data/scored; fi
}
