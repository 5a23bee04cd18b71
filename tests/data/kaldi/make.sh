#!/usr/bin/env bash
# Has Kaldi write the files in this folder from the synthetic sample. Needs Kaldi's programs on the
# PATH. The committed files were written by Kaldi at commit f40076610.
set -euo pipefail
out=$(cd "$(dirname "$0")" && pwd)
cd "$out/../../../kaldi_mllr/sample"
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
exp=exp/tri1 data=data/train

# One speaker with enough speech for a transform, and one with too little.
{ sed -n 1p $data/spk2utt | cut -d' ' -f1-10; sed -n 2p $data/spk2utt | cut -d' ' -f1-2; } >"$out/spk2utt"
cut -d' ' -f2- "$out/spk2utt" | tr ' ' '\n' >"$work/keys"
grep -Ff "$work/keys" $data/feats.scp >"$work/raw.scp"
gunzip -c $exp/ali.1.gz | copy-int-vector ark:- ark,t:- | grep -Ff "$work/keys" >"$out/ali.txt.ark"

# normalised <script-file> <option>...
normalised() { apply-cmvn "${@:2}" --utt2spk=ark:$data/utt2spk scp:$data/cmvn.scp "scp:$1" ark:-; }

normalised "$work/raw.scp" | add-deltas ark:- "ark,scp:$out/feats.ark,$work/feats.scp"
normalised $data/feats.scp | add-deltas ark:- ark:- |
  gmm-acc-stats-ali $exp/final.mdl ark:- "ark:gunzip -c $exp/ali.[12].gz|" "$work/acc"
gmm-est --mix-down=130 --write-occs="$work/occs" $exp/final.mdl "$work/acc" "$out/final.mdl"

mkdir -p "$out/pipeline"
head -n 1 "$work/raw.scp" >"$work/one.scp"
normalised "$work/raw.scp" | splice-feats --left-context=2 --right-context=1 ark:- ark:- |
  acc-lda $exp/final.mdl ark:- "ark:ali-to-post ark:$out/ali.txt.ark ark:-|" "$work/lda.acc"
est-lda --dim=20 "$out/pipeline/final.mat" "$work/lda.acc"
normalised "$work/one.scp" | splice-feats --left-context=2 --right-context=1 ark:- ark:- |
  transform-feats "$out/pipeline/final.mat" ark:- "ark:$out/pipeline/lda.ark"
normalised "$work/one.scp" --norm-vars=true |
  add-deltas --delta-order=3 --delta-window=3 ark:- "ark:$out/pipeline/deltas.ark"

cd "$out"
gmm-copy --binary=false final.mdl final.txt.mdl
for form in true:regtree false:regtree.txt; do
  gmm-make-regtree --binary="${form%:*}" --max-leaves=4 --state-occs="$work/occs" final.mdl "${form#*:}"
done
gmm-make-regtree --max-leaves=1 --state-occs="$work/occs" final.mdl regtree.one-leaf

head -n 3 "$work/feats.scp" | sed 's/$/[0:11]/' >"$work/short.scp"
copy-feats "scp:$work/short.scp" ark,t:feats3.txt.ark
for form in 2:cm 3:cm2 5:cm3; do
  name=feats3.${form#*:}
  copy-feats --compress=true --compression-method="${form%:*}" "scp:$work/short.scp" "ark:$name.ark"
  copy-feats "ark:$name.ark" "ark:$name.expanded.ark"
done

copy-int-vector ark:ali.txt.ark ark:ali.ark
# From lattices, and without silence: frames then have several entries, or none.
graph=../../../kaldi_mllr/sample/$exp/graph/HCLG.fst
gmm-latgen-faster --acoustic-scale=0.05 --lattice-beam=12 final.mdl $graph ark:feats.ark ark:- |
  lattice-to-post --acoustic-scale=0.02 ark:- ark:- |
  weight-silence-post 0.0 1 final.mdl ark:- ark:post.ark
copy-post ark:post.ark ark,t:post.txt.ark
post-to-pdf-post final.mdl ark:post.ark ark:pdf-post.ark
gmm-post-to-gpost final.mdl ark:feats.ark ark:post.ark ark:gpost.ark
head -n 3 "$work/feats.scp" | gmm-post-to-gpost final.mdl scp:- ark:post.ark ark,t:gpost3.txt.ark

inputs=(--spk2utt=ark:spk2utt final.mdl ark:feats.ark ark:post.ark)
gmm-est-regtree-mllr "${inputs[@]}" regtree ark:mllr.ark
gmm-est-regtree-mllr "${inputs[@]}" regtree ark,t:mllr.txt.ark
gmm-est-regtree-mllr --mllr-use-regtree=false --mllr-min-count=5000 "${inputs[@]}" regtree \
  ark:mllr.no-tree.ark
gmm-adapt-map "${inputs[@]}" ark:gmms.ark
gmm-est-fmllr "${inputs[@]}" ark:fmllr.ark
