#!/usr/bin/env bash
# Usage: local/make_mllr_regtree.sh [options] <lang-dir> <model-dir>
# --help says what it does, and lists the options. The work is in kaldi_mllr/recipe/.

# shellcheck source=/dev/null
[ ! -f path.sh ] || . ./path.sh
if ! command -v kaldi-mllr >/dev/null; then
  echo "$0: kaldi-mllr is not on the PATH: add the folder it was installed in to path.sh." >&2
  exit 1
fi
exec kaldi-mllr make_mllr_regtree.sh "$@"
