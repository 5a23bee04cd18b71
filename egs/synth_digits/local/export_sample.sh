#!/usr/bin/env bash
# Usage: local/export_sample.sh <folder>
# Gathers this recipe's output as the sample that ships in the package.
set -euo pipefail
# shellcheck source=/dev/null
. ./path.sh

recipe=$PWD
rm -rf "${1:?}"/{data,exp,conf,recordings}
mkdir -p "$1"/data/{train,test}
cp --parents conf/mfcc.conf data/{train,test}/{text,spk2utt,utt2spk} data/test/{adapt_order,test_utts} \
  data/lang/{L.fst,oov.int,phones.txt,words.txt,phones/{silence.csl,disambig.int,sets.int}} \
  exp/tri1/{final.mdl,tree,regtree,phones.txt,cmvn_opts,num_jobs,ali.*.gz} \
  exp/tri1/graph/{HCLG.fst,words.txt,num_pdfs,phones.txt,phones/{silence.csl,optional_silence.int}} \
  exp/tri1_ali_test/{ali.1.gz,num_jobs} "$1"
cd "$1"
for set in train test; do
  copy-feats --compress=true "scp:$recipe/data/$set/feats.scp" "ark,scp:data/$set/feats.ark,data/$set/feats.scp"
  copy-matrix "scp:$recipe/data/$set/cmvn.scp" "ark,scp:data/$set/cmvn.ark,data/$set/cmvn.scp"
done
for speaker in f2 f4; do
  mkdir -p recordings/$speaker
  for key in $speaker-{10,11,12,13}; do
    flac --silent --best --no-padding -o "recordings/$speaker/$key.flac" "$recipe/data/audio/$key.wav"
    sed -n "s/^$key //p" data/test/text | tr '[:upper:]' '[:lower:]' >"recordings/$speaker/$key.txt"
  done
done
awk '{ print tolower($1), substr($0, index($0, " ") + 1) }' "$recipe/data/dict/lexicon.txt" >lexicon.txt
