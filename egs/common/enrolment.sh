# shellcheck shell=bash
# Adapting on each speaker's first n transcribed utterances, and decoding the others.
# Each system is scored in exp/tri1/enrol<n>_<name>.
: "${nj:?}" "${train_cmd:?}" "${decode_cmd:?}"

# features_of <data-dir> [<transforms>]
features_of() {
  echo "ark,s,cs:apply-cmvn --utt2spk=ark:$1/utt2spk scp:$1/cmvn.scp scp:$1/feats.scp ark:- |" \
    "add-deltas ark:- ark:- |${2:+ transform-feats --utt2spk=ark:$1/utt2spk ark:$2 ark:- ark:- |}"
}

# decode_chain <decode-dir> <transforms or nothing> <gmms or nothing>
decode_chain() {
  local part=data/scored/split$nj/JOB program=(gmm-latgen-faster)
  [ -z "$3" ] || program=(gmm-latgen-map --utt2spk="ark:$part/utt2spk")
  rm -rf "$1"
  $decode_cmd JOB=1:"$nj" "$1/log/decode.JOB.log" "${program[@]}" --beam=13 --max-active=7000 --lattice-beam=6 \
    --acoustic-scale=0.083333 --allow-partial=true exp/tri1/final.mdl ${3:+"ark,s,cs:$3"} \
    exp/tri1/graph/HCLG.fst "$(features_of "$part" "$2")" "ark:|gzip -c >$1/lat.JOB.gz"
  local/score.sh --cmd "$decode_cmd" data/scored exp/tri1/graph "$1"
}

# enrol_with_kaldi <n>: Kaldi as an expert would use it. First no feature transform, or fMLLR or
# basis fMLLR three times with a new alignment each time. Then on those features nothing more, or
# regression-tree MLLR, or MAP of the means and weights.
enrol_with_kaldi() {
  local data=data/enrol$1 work=exp/tri1_chains$1 model=exp/tri1/final.mdl first round trans feats
  local speakers=--spk2utt=ark:$data/spk2utt posts="ark,s,cs:ali-to-post ark:$work/ali ark:- |" estimate
  rm -rf "$data" "$work"
  mkdir -p "$work"
  cut -d' ' -f "2-$(($1 + 1))" data/test/adapt_order | tr ' ' '\n' >"$work/utterances"
  utils/subset_data_dir.sh --utt-list "$work/utterances" data/test "$data"
  utils/split_data.sh data/scored "$nj"
  $train_cmd "$work/log/lengths.log" feat-to-len "scp:$data/feats.scp" "ark,t:$data/utt2num_frames"
  $train_cmd "$work/log/graphs.log" compile-train-graphs exp/tri1/tree $model data/lang/L.fst \
    "ark:utils/sym2int.pl -f 2- data/lang/words.txt $data/text |" "ark:$work/fsts"
  for first in plain fmllr basis; do
    trans='' estimate=(gmm-est-fmllr-gpost "$speakers" "$model")
    [ $first != basis ] || estimate=(gmm-est-basis-fmllr-gpost "$speakers" "$model" exp/tri1/fmllr.basis)
    for round in 1 2 3 last; do
      feats=$(features_of "$data" "$trans")
      $train_cmd "$work/log/align_$first.$round.log" gmm-align-compiled --transition-scale=1.0 --acoustic-scale=0.1 \
        --self-loop-scale=0.1 --beam=10 --retry-beam=400 $model "ark:$work/fsts" "$feats" "ark:$work/ali"
      [[ $first != plain && $round != last ]] || break
      trans=$work/$first.$round
      $train_cmd "$work/log/$first.$round.log" \
        weight-silence-post 0.01 "$(cat data/lang/phones/silence.csl)" $model "$posts" ark:- '|' \
        gmm-post-to-gpost $model "$feats" ark:- ark:- '|' \
        "${estimate[@]}" "$(features_of "$data")" ark,s,cs:- "ark:$trans"
    done
    [ $first = plain ] || decode_chain "exp/tri1/enrol$1_kaldi_$first" "$trans" ''
    $train_cmd "$work/log/mllr_$first.log" \
      gmm-est-regtree-mllr "$speakers" $model "$feats" "$posts" exp/tri1/regtree ark:- '|' \
      kaldi-mllr apply $model exp/tri1/regtree ark:- "ark:$work/gmms"
    decode_chain "exp/tri1/enrol$1_kaldi_${first}_mllr" "$trans" "$work/gmms"
    $train_cmd "$work/log/map_$first.log" gmm-adapt-map "$speakers" --mean-tau=5 --weight-tau=5 \
      --update-flags=mw $model "$feats" "$posts" "ark:$work/gmms"
    decode_chain "exp/tri1/enrol$1_kaldi_${first}_map" "$trans" "$work/gmms"
  done
}

# enrol_with_mllr <n>: our default, the same with a prior, and in feature space.
enrol_with_mllr() {
  local name options
  for name in default prior feature; do
    case $name in
      default) options=(--space model) ;;
      prior) options=(--mllr-opts --prior=exp/tri1_prior/mllr.prior) ;;
      feature) options=(--space feature) ;;
    esac
    local/enrol_mllr.sh --nj "$nj" --cmd "$train_cmd" "${options[@]}" "data/enrol$1" data/lang exp/tri1 exp/tri1_enrolled
    local/decode_mllr.sh --nj "$nj" --cmd "$decode_cmd" --enrolled exp/tri1_enrolled \
      exp/tri1/graph data/scored "exp/tri1/enrol$1_ours_$name"
  done
}
