# shellcheck shell=bash
export KALDI_ROOT=${KALDI_ROOT:-$HOME/kaldi} LC_ALL=C
for folder in "$KALDI_ROOT"/src/*bin "$KALDI_ROOT/tools/openfst/bin" "$PWD/utils"; do
  export PATH=$folder:$PATH
done
