#!/usr/bin/env bash
# Usage: egs/papers/run.sh [options]
#  e.g.: egs/papers/run.sh --paper doh_stern
#
# The experiments of the four papers, on the models of the other recipes. Each prints its table
# beside the paper's own figures. All four take about half an hour of CPU time.
#
# Stages: 0 models and alignments, 1 cui_alwan, 2 doh_stern, 3 gales, 4 navarro, 5 RESULTS.
#
# A task is a data folder with adapt_order and test_utts, in a recipe that has exp/tri1 with its
# graph, data/train and data/lang. Stage 0 runs our recipes as far as that, unless it has been done.
# A task that is given as '' is left out.
#
stage=0
stop_stage=9
nj=2
paper=        # run only stage 0 and this paper's
women=../an4/data/test
children=../speechocean762/data/test
adults=../speechocean762/data/adults  # of the same kind as the training speakers
accents=../fsdd/data/test
search='--acoustic-scale=0.08 --beam=12 --max-active=600'  # options of evaluate, alike for all
# End of options.

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/start.sh
. ../common/start.sh

papers=(cui_alwan doh_stern gales navarro)
[[ -z $paper || " ${papers[*]} " == *" $paper "* ]] || die "--paper is one of ${papers[*]}."
[ -n "$women$children$adults$accents" ] || die "every task was left out: give at least one."
results=$PWD/exp presets=$PWD/conf/mllr
read -r -a search_options <<<"$search"

# in_recipe <task> <function> <argument>...: runs it in the task's recipe, with $task, $data and $work set.
in_recipe() {
  local folder=${!1%/}
  local task=$1 recipe=${folder%data/*}. data=data/${folder##*data/} work=exp/papers/$1
  [ -n "$folder" ] || return 0
  [ -d "$recipe" ] || die "--$task $folder is not <recipe>/data/<set>."
  (
    cd "$recipe"
    "${@:2}"
  )
}

# Kaldi's own forced alignments of the utterances to adapt on, by the unadapted model.
align() {
  [[ -f exp/tri1/graph/HCLG.fst || ! -x run.sh ]] || ./run.sh --nj "$nj" --stop-stage 2
  local file
  for file in exp/tri1/{final.mdl,graph/HCLG.fst} "$data"/{adapt_order,test_utts} data/{train,lang} steps utils; do
    [ -e "$file" ] || die "$PWD/$file does not exist: give --$task a task as --help describes it."
  done
  [ ! "$work/ali/done" -nt exp/tri1/final.mdl ] || return 0
  kaldi-mllr install --quiet . >/dev/null
  rm -rf "$work"
  mkdir -p "$work"
  cut -d' ' -f2- "$data/adapt_order" | tr ' ' '\n' >"$work/utterances"
  utils/subset_data_dir.sh --utt-list "$work/utterances" "$data" "$work/enrol"
  steps/align_si.sh --nj "$nj" --cmd "$train_cmd" --retry-beam 400 "$work/enrol" data/lang exp/tri1 "$work/ali"
  touch "$work/ali/done"
}

# evaluate <experiment> <amounts> <method>...: without amounts, it adapts on all speech, without transcripts.
evaluate() {
  local options=("${search_options[@]}" --num-threads="$nj" --write-result="$results/$1/$task.json")
  need 0 "$work/ali/done"
  if [ -n "$2" ]; then
    options+=(--ali-dir="$work/ali" --amounts="$2" exp/tri1 "$data")
  else
    utils/copy_data_dir.sh --validate-opts --non-print "$data" "$work/all" >/dev/null
    options+=(exp/tri1 "$work/all")
  fi
  mkdir -p "$results/$1"
  echo "$0: $1, $task" >&2
  kaldi-mllr evaluate --format=paper "${options[@]}" "${@:3}" >"$results/$1/$task.txt" 2>"$results/$1/$task.log" ||
    die "evaluate failed: see $results/$1/$task.log"
}

cui_alwan() {
  local methods=(
    'structured structure=band-3 mllr-min-count=150 min-gaussians=3 label=band-3'
    'structured structure=band-7 mllr-min-count=300 min-gaussians=7 label=band-7'
    'structured structure=blocks-3 mllr-min-count=550 min-gaussians=13 label=blocks-3'
    'structured structure=full mllr-min-count=1500 min-gaussians=39 label=full'
    "'$presets/mdl.yaml' label=choice"
    "'$presets/mdl-average.yaml' label=average"
  )
  in_recipe adults evaluate cui_alwan 1,3,10 "${methods[@]}"
  in_recipe women evaluate cui_alwan 1,2,5 "${methods[@]}"
  in_recipe children evaluate cui_alwan 1,3,10 "${methods[@]}"
  in_recipe accents evaluate cui_alwan 10,50,200 "${methods[@]}"
}

doh_stern() {
  local global='tying=fixed level=0 mllr-min-count=0'
  local methods=(
    "full $global label=MLLR"
    "'$presets/pc-published.yaml' label=PC"
    "'$presets/wpc-published.yaml' label=WPC"
    "pc $global label='our PC'"
    "wpc $global label='our WPC'"
  )
  for task in women children adults; do in_recipe $task evaluate doh_stern 1,2,5 "${methods[@]}"; done
  in_recipe accents evaluate doh_stern 10,50,200 "${methods[@]}"
}

# Gales trains the first split of the speech. Level 1 of our trees sets silence apart, so that is level 2.
trees_and_tying() {
  local train=(local/train_mllr_regtree.sh --nj "$nj" --cmd "$train_cmd" --level 2 --regtree "$work/tree")
  local once="structure=blocks-3 regtree=$work/tree cv-folds=1 passes=1"
  need 0 "$work/ali/done"
  # Gales has 750 base classes, for ten times as many Gaussians.
  kaldi-mllr make-regtree --quiet --max-leaves=400 exp/tri1/final.mdl "$work/tree"
  "${train[@]}" data/train data/lang exp/tri1 "$work/hard"
  "${train[@]}" --fuzzy true data/train data/lang exp/tri1 "$work/fuzzy"
  evaluate gales '' \
    "structured $once tying=fixed level=0 label='1 class'" \
    "structured $once tying=fixed level=2 label='2 classes'" \
    "structured $once tying=fixed level=2 regtree=$work/hard/regtree label='2 trained classes'" \
    "fuzzy $once fuzzy-weights=$work/fuzzy/fuzzy.weights label='2 with trained weights'" \
    "fuzzy $once tying=fixed level=2 label='2 with run-time weights'" \
    "structured $once tying=fixed level=3 label='4 classes'" \
    "structured $once label=threshold" \
    "structured $once tying=cv folds=6 label='cross-validation, 6 folds'" \
    "structured $once tying=cv folds=2 label='cross-validation, 2 folds'" \
    "structured $once passes=6 descend=true label=descending"
}

gales() {
  local methods=('structured label=threshold' 'structured tying=cv folds=6 label=cross-validation')
  for task in adults women accents; do in_recipe $task trees_and_tying; done
  in_recipe women evaluate gales_amounts 1,2,5 "${methods[@]}"
  in_recipe accents evaluate gales_amounts 10,50,200 "${methods[@]}"
}

navarro() {
  local criterion count methods=()
  for criterion in least-squares likelihood; do
    for count in 1 2 5 10; do
      methods+=("'$presets/least-squares.yaml' mllr-min-count=0 criterion=$criterion iterations=$count
        label='$criterion, $count'")
    done
  done
  in_recipe women evaluate navarro 5 "${methods[@]}"
  in_recipe children evaluate navarro 10 "${methods[@]}"
  in_recipe accents evaluate navarro 200 "${methods[@]}"
}

if in_stage 0; then
  for task in women children adults accents; do in_recipe $task align; done
fi
for number in 1 2 3 4; do
  name=${papers[number - 1]}
  if in_stage $number && [ "${paper:-$name}" = "$name" ]; then
    rm -rf "exp/$name"*
    $name
    python3 local/tables.py exp "$name"
  fi
done
if in_stage 5 && [ -z "$paper" ]; then
  for number in 1 2 3 4; do need $number "exp/${papers[number - 1]}"; done
  {
    echo "# The four papers, on $women $children $adults $accents, with $search"
    python3 local/tables.py exp "${papers[@]}" lines
  } >exp/RESULTS
  publish_results
fi
