# shellcheck shell=bash
# shellcheck source=egs/common/path.sh
. ../common/path.sh
