#!/usr/bin/env bash
# Usage: local/align_mllr.sh [options] <data-dir> <lang-dir> <src-dir> <align-dir>
# --help says what it does, and lists the options. The work is in kaldi_mllr/recipe/.

# shellcheck source=/dev/null
[ ! -f path.sh ] || . ./path.sh
if ! command -v kaldi-mllr >/dev/null; then
  echo "$0: kaldi-mllr is not on the PATH: add the folder it was installed in to path.sh." >&2
  exit 1
fi
exec kaldi-mllr align_mllr.sh "$@"
