#!/usr/bin/env bash
# Usage: egs/librispeech/run.sh [options]
#
# LibriSpeech: a SAT model from train-clean-5, and the readers of dev-clean without transcripts.
# It needs Debian's flac and pocketsphinx-en-us, and some hours of CPU time; one with --seconds 60.
#
# Stages: 0 data, 1 features, 2 training, 3 Kaldi's scripts, 4 kaldi-mllr, 5 RESULTS.
#
stage=0
stop_stage=9
nj=2
corpus=       # a folder with train-clean-5 and dev-clean, as an absolute path; by default downloaded
sphinx=/usr/share/pocketsphinx/model/en-us  # CMU Sphinx's model, for the lexicon and trigram
lexicon=      # a file of words and their phones, in place of Sphinx's
lm=           # a gzipped ARPA model, in place of Sphinx's
seconds=      # of each test reader, for a quick run; by default each one's first chapter, whole
# End of options.

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/start.sh
. ../common/start.sh

# fetch <path at OpenSLR>: into corpus/.
fetch() {
  mkdir -p corpus
  [ -f "corpus/${1#*/}" ] ||
    { curl -fL -o corpus/part "https://www.openslr.org/resources/$1" && mv corpus/part "corpus/${1#*/}"; }
}

if in_stage 0; then
  if [[ ! -f $sphinx/en-us.lm.bin && (-z $lexicon || -z $lm) ]]; then
    echo "$0: there is no $sphinx/en-us.lm.bin: install pocketsphinx-en-us, or give --sphinx." >&2
    exit 1
  fi
  if [ -z "$corpus" ]; then
    corpus=corpus/LibriSpeech
    for archive in 31/train-clean-5.tar.gz 12/dev-clean.tar.gz; do
      fetch $archive
      tar -C corpus -xzf "corpus/${archive#*/}"
    done
  fi
  rm -rf data
  if [ -z "$lexicon" ] || [ -z "$lm" ]; then
    PYTHONPATH=../common "$python" local/prepare_lm.py "$sphinx" data/sphinx
    lexicon=${lexicon:-data/sphinx/lexicon.txt} lm=${lm:-data/sphinx/lm.arpa.gz}
  fi
  PYTHONPATH=../common python3 local/prepare_data.py "$corpus" "$lexicon" "$seconds"
  utils/prepare_lang.sh data/dict '<UNK>' data/dict/tmp data/lang >data/prepare_lang.log
  utils/format_lm.sh data/lang "$lm" data/dict/lexicon.txt data/lang_test
  echo "${seconds:-a whole chapter}${seconds:+ s} of each reader, a lexicon of $(wc -l <data/dict/lexicon.txt) entries," \
    "and a language model of $(gunzip -c "$lm" | awk -F= '/^ngram / { n += $2 } END { print n }') n-grams" \
    >data/description
fi

if in_stage 1; then make_features; fi

# The stages and sizes of Kaldi's mini_librispeech, with fewer iterations.
if in_stage 2; then
  need 0 data/lang_test/G.fst
  need 1 data/train/cmvn.scp
  jobs=(--nj "$nj" --cmd "$train_cmd")
  short=(--cmd "$train_cmd" --num-iters 14 --max-iter-inc 10 --realign-iters '5 10')
  utils/subset_data_dir.sh --shortest data/train 400 data/train_mono
  steps/train_mono.sh "${jobs[@]}" --boost-silence 1.25 --num-iters 20 --max-iter-inc 15 \
    --realign-iters '1 2 3 4 5 6 8 10 13 16' data/train_mono data/lang exp/mono
  steps/align_si.sh "${jobs[@]}" --boost-silence 1.25 data/train data/lang exp/mono exp/mono_ali
  steps/train_deltas.sh "${short[@]}" 2000 10000 data/train data/lang exp/mono_ali exp/tri1
  steps/train_lda_mllt.sh "${short[@]}" --mllt-iters '2 4 6 11' \
    --splice-opts '--left-context=3 --right-context=3' 2500 15000 data/train data/lang exp/tri1 exp/tri2
  steps/train_sat.sh "${short[@]}" --fmllr-iters '2 4 6 11' 2500 15000 data/train data/lang exp/tri2 exp/tri3
  utils/mkgraph.sh data/lang_test exp/tri3 exp/tri3/graph
  steps/get_fmllr_basis.sh --cmd "$train_cmd" data/train data/lang exp/tri3
fi

if in_stage 3; then
  need 2 exp/tri3/{graph/HCLG.fst,fmllr.basis}
  measure unadapted exp/tri3 data/test steps/decode.sh --model exp/tri3/final.alimdl
  measure fmllr exp/tri3 data/test steps/decode_fmllr.sh
  measure basis exp/tri3 data/test steps/decode_basis_fmllr.sh
  measure map exp/tri3 data/test steps/decode_with_map.sh --transform-dir exp/tri3/decode_test_fmllr
fi
if in_stage 4; then
  need 2 exp/tri3/graph/HCLG.fst
  measure mllr exp/tri3 data/test local/decode_mllr.sh
fi
if in_stage 5; then
  need 0 data/description
  write_results "LibriSpeech dev-clean: $(cat data/description)." exp/tri3 data/test 3 4
fi
