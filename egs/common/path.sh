# shellcheck shell=sh
# Kaldi's Perl scripts source this with sh.
export KALDI_ROOT="${KALDI_ROOT:-$HOME/kaldi}"
for folder in "$KALDI_ROOT"/src/*bin "$KALDI_ROOT/tools/openfst/bin" "$PWD/utils"; do
  case :$PATH: in *":$folder:"*) ;; *) PATH=$folder:$PATH ;; esac
done
# The environment that "make demo" builds, for when kaldi-mllr is installed nowhere else.
command -v kaldi-mllr >/dev/null || PATH=$PATH:$PWD/../../.venv/bin
export PATH LC_ALL=C
