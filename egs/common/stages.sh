# shellcheck shell=bash
# The stages that all recipes share. start.sh sources this.
: "${stage:?}" "${nj:?}" "${cmd:?}"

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
  for set in train test; do
    steps/make_mfcc.sh --nj "$nj" --cmd "$cmd" data/$set
    steps/compute_cmvn_stats.sh data/$set
  done
}

# train <pdfs> <gaussians> <base-classes>: exp/tri1, with its graph, tree, priors and fMLLR basis.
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

train_priors() {
  local space
  for space in model feature; do
    local/train_mllr_prior.sh --nj "$nj" --cmd "$cmd" --space $space data/train data/lang exp/tri1
  done
}

# compare_supervised <amounts>: every method adapts on the same alignments, and one decoder scores.
compare_supervised() {
  local ali=exp/tri1_ali_test model=exp/tri1/final.mdl feats posts speech n speakers
  cut -d' ' -f2- data/test/adapt_order | tr ' ' '\n' >data/test/adapt_utts
  rm -rf data/enrol
  utils/subset_data_dir.sh --utt-list data/test/adapt_utts data/test data/enrol
  steps/align_si.sh --nj 1 --cmd "$cmd" --retry-beam 400 data/enrol data/lang exp/tri1 $ali
  feats="ark:apply-cmvn --utt2spk=ark:data/enrol/utt2spk scp:data/enrol/cmvn.scp"
  feats="$feats scp:data/enrol/feats.scp ark:- | add-deltas ark:- ark:- |"
  posts="ark:gunzip -c $ali/ali.1.gz | ali-to-post ark:- ark:- |"
  speech="$posts weight-silence-post 0.01 $(cat data/lang/phones/silence.csl) $model ark:- ark:- |"
  for n in ${1//,/ }; do
    cut -d' ' -f1-$((n + 1)) data/test/adapt_order >"$ali/spk2utt.$n"
    speakers=--spk2utt=ark:$ali/spk2utt.$n
    $cmd "$ali/log/kaldi.$n.log" \
      gmm-est-regtree-mllr "$speakers" $model "$feats" "$posts" exp/tri1/regtree "ark:$ali/mllr.$n" '&&' \
      gmm-est-fmllr "$speakers" $model "$feats" "$speech" "ark:$ali/fmllr.$n" '&&' \
      gmm-est-basis-fmllr "$speakers" $model exp/tri1/fmllr.basis "$feats" "$speech" "ark:$ali/basis.$n" '&&' \
      gmm-adapt-map "$speakers" --mean-tau=20 --weight-tau=10 --update-flags=mw \
      $model "$feats" "$posts" "ark:$ali/map.$n"
  done
  kaldi-mllr evaluate --ali-dir=$ali --amounts="$1" --write-result=exp/supervised.json exp/tri1 data/test \
    "Kaldi MLLR=ark:$ali/mllr.{n}" "Kaldi fMLLR=ark:$ali/fmllr.{n}" \
    "Kaldi basis fMLLR=ark:$ali/basis.{n}" "Kaldi MAP=ark:$ali/map.{n}" \
    mdl-average auto "auto prior=exp/tri1/mllr.prior label='auto with prior'" >exp/supervised.txt
}

# best_path <name> <decode-dir>: one row of the unsupervised table.
best_path() {
  printf '%-42s%s\n' "$1" "$(sed 's/ [^ ]*wer_/ at /' "$2/best_wer")"
}

# Each script at its defaults, on the scored utterances alone and without their transcripts.
compare_unsupervised() {
  local options=(--nj "$nj" --cmd "$cmd") where=(exp/tri1/graph data/scored)
  local first=(--si-dir exp/tri1/decode_fmllr.si) dir=exp/tri1/decode
  rm -rf data/scored
  utils/subset_data_dir.sh --utt-list data/test/test_utts data/test data/scored
  steps/decode.sh "${options[@]}" "${where[@]}" $dir
  steps/decode_fmllr.sh "${options[@]}" "${where[@]}" ${dir}_fmllr
  steps/decode_basis_fmllr.sh "${options[@]}" "${first[@]}" "${where[@]}" ${dir}_basis
  steps/decode_with_map.sh "${options[@]}" "${where[@]}" ${dir}_map
  local/decode_mllr.sh "${options[@]}" "${first[@]}" --passes 1 --mllr-config conf/mllr/full.yaml \
    --mllr-opts --cv-folds=1 \
    "${where[@]}" ${dir}_full
  local/decode_mllr.sh "${options[@]}" "${first[@]}" "${where[@]}" ${dir}_mllr
  {
    best_path steps/decode.sh $dir
    best_path steps/decode_fmllr.sh ${dir}_fmllr
    best_path steps/decode_basis_fmllr.sh ${dir}_basis
    best_path steps/decode_with_map.sh ${dir}_map
    best_path "Kaldi's MLLR (--method=full, one pass)" ${dir}_full
    best_path local/decode_mllr.sh ${dir}_mllr
  } >exp/unsupervised.txt
}

# train_and_compare <pdfs> <gaussians> <base-classes> <amounts>: stages 1 to 5.
train_and_compare() {
  if [ "$stage" -le 1 ]; then make_features; fi
  if [ "$stage" -le 2 ]; then train "$1" "$2" "$3"; fi
  if [ "$stage" -le 3 ]; then train_priors; fi
  if [ "$stage" -le 4 ]; then compare_supervised "$4"; fi
  if [ "$stage" -le 5 ]; then compare_unsupervised; fi
}

# print_results <description>
print_results() {
  printf '%s\n\nSupervised, by utterances adapted on:\n%s\n\nUnsupervised:\n%s\n' \
    "$1" "$(cat exp/supervised.txt)" "$(cat exp/unsupervised.txt)" | tee RESULTS
}
