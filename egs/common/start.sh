# shellcheck shell=bash
# How every run.sh starts, once it has set its options' defaults: it finds Kaldi, reads the
# options, installs our scripts and defines the stages.
set -eo pipefail
cmd='unset'

die() {
  echo "$0: $*" >&2
  exit 1
}

if [[ " $* " =~ \ (-h|--help)\  ]]; then
  sed -E '1d; /^# End of options/,$d; s/^# ?//; t; s/^([a-z_]+)=/  --\1 /; s/^(  --[a-z]+)_/\1-/' run.sh
  exit 0
fi
# shellcheck source=/dev/null
{ . ./path.sh && . ./cmd.sh; }
command -v gmm-est >/dev/null ||
  die "Kaldi's programs are neither on the PATH nor built in $KALDI_ROOT: activate them, or set KALDI_ROOT."
command -v kaldi-mllr >/dev/null || die "kaldi-mllr is not on the PATH: install it, or run make demo."
for folder in steps utils; do
  for scripts in "$KALDI_ROOT" "$KALDI_ROOT/egs/wsj/s5"; do
    [[ ! -d $scripts/$folder || $scripts -ef . ]] || ln -sfn "$scripts/$folder" $folder
  done
  [ -d $folder ] ||
    die "Kaldi's $folder/ is not in $KALDI_ROOT: set KALDI_ROOT to a clone of Kaldi, which need not be built," \
      "or to a folder with steps/ and utils/."
done
# shellcheck source=/dev/null
. utils/parse_options.sh
[ $# -eq 0 ] || die "it takes only options, and not \"$1\": see --help."
# --cmd stands for both.
[ "$cmd" = unset ] || train_cmd=$cmd decode_cmd=$cmd
kaldi-mllr install --quiet . >/dev/null
# The interpreter that has the package.
python=$(dirname "$(command -v kaldi-mllr)")/python
[ -x "$python" ] || python=python3
# shellcheck source=egs/common/stages.sh
. ../common/stages.sh
# shellcheck source=egs/common/measure.sh
. ../common/measure.sh
# shellcheck source=egs/common/enrolment.sh
. ../common/enrolment.sh
