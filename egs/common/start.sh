# shellcheck shell=bash
# How every run.sh starts, once it has set its options' defaults: it finds Kaldi, reads the
# options, installs our scripts and defines the stages.
set -eo pipefail
# shellcheck source=/dev/null
{ . ./path.sh && . ./cmd.sh; }
if ! command -v gmm-est >/dev/null || [ ! -d "$KALDI_ROOT/egs/wsj/s5/steps" ]; then
  echo "$0: there is no built Kaldi in $KALDI_ROOT: set KALDI_ROOT." >&2
  exit 1
fi
for folder in steps utils; do ln -sfn "$KALDI_ROOT/egs/wsj/s5/$folder" $folder; done
# shellcheck source=/dev/null
. utils/parse_options.sh
kaldi-mllr install . >/dev/null
# The interpreter that has the package.
python=$(dirname "$(command -v kaldi-mllr)")/python
[ -x "$python" ] || python=python3
# shellcheck source=egs/common/stages.sh
. ../common/stages.sh
# shellcheck source=egs/common/measure.sh
. ../common/measure.sh
# shellcheck source=egs/common/enrolment.sh
. ../common/enrolment.sh
