#!/usr/bin/env bash
# Usage: benchmarks/run.sh <timit-dir>
# Writes benchmarks/RESULTS, once the recipes in egs/ have been run. It takes about three hours.
# MFA_BIN names the folder of the Montreal Forced Aligner's command.
set -euo pipefail
timit=$(cd "${1:?give the folder of TIMIT, or of the sample of it that NLTK distributes}" && pwd)
cd "$(dirname "$0")/.."
python=${PYTHON:-.venv/bin/python}
export OPENBLAS_NUM_THREADS=1
{
  "$python" benchmarks/alignment.py egs/librispeech "$timit"
  "$python" benchmarks/speed.py egs/speechocean762 egs/speechocean762/exp/speed \
    --repeats=1 --only=reference,3-seconds
  # shellcheck source=/dev/null
  (cd egs/librispeech && . ./path.sh && head -n 3 data/test/spk2utt >exp/three &&
    utils/subset_data_dir.sh --spk-list exp/three data/test data/three >&2)
  "$python" benchmarks/model_size.py egs/librispeech tri3 three
  "$python" benchmarks/commands.py egs/librispeech tri3 test
  "$python" benchmarks/uses.py egs
  "$python" benchmarks/scripts.py women:egs/an4:tri1:test accents:egs/fsdd:tri1:test \
    {LibriSpeech:egs/librispeech:tri3:test{,:align},chapters:egs/librispeech:tri3:chapters} \
    "150,000 Gaussians:egs/librispeech:model_size/150000:eight"
  "$python" benchmarks/grouping.py
  benchmarks/sat_training.sh egs/an4 test 200:1000 200:2000 250:1500 300:1000 300:2000 400:1500
  for recipe in an4 fsdd; do "$python" benchmarks/harm.py egs/$recipe tri1 test; done
  "$python" benchmarks/parts.py egs
  benchmarks/stock.sh egs/an4 5
  benchmarks/stock.sh egs/speechocean762 10
} >benchmarks/RESULTS.part
mv benchmarks/RESULTS.part benchmarks/RESULTS
