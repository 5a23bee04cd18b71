"""CPU time of each command, script and class, on one utterance and on a whole folder.

python benchmarks/commands.py <recipe-dir> <model> <data> [--only=TASK,...] [--sizes=one,all]

The recipe has a SAT model exp/<model> with its graph, data/lang, and data/<data> with wav.scp and
text. Where Kaldi can do the job, its tools are timed too. Everything is written to exp/commands.
"""

import argparse
import os
import shutil
from pathlib import Path

from model_size import run

from kaldi_mllr.evaluate.scoring import markdown_table

FEATURES = "steps/make_mfcc.sh --nj 1 $DATA && steps/compute_cmvn_stats.sh $DATA"
ALIGN = "steps/align_fmllr.sh --nj 1 $DATA data/lang $MODEL"
FOLDERS = "--nj 1 $DATA data/lang $MODEL"
DECODE = "--nj 1 --skip-scoring true $GRAPH $DATA $MODEL/out"
SPEAKERS = "--spk2utt=ark:$DATA/spk2utt"
TABLES = f"{SPEAKERS} $MODEL/final.mdl ark:$WORK/feats ark:$WORK/post"
TREE, OURS = "$MODEL/regtree", "kaldi-mllr {} --num-threads=1 "
PREPARE = f"""{FEATURES} && {ALIGN} $WORK/ali && kaldi-mllr make-regtree $MODEL/final.mdl {TREE} &&
apply-cmvn --utt2spk=ark:$DATA/utt2spk scp:$DATA/cmvn.scp scp:$DATA/feats.scp ark:- |
splice-feats $(cat $MODEL/splice_opts) ark:- ark:- |
transform-feats $MODEL/final.mat ark:- ark:$WORK/feats &&
ali-to-post "ark:gunzip -c $WORK/ali/ali.1.gz|" ark:$WORK/post &&
kaldi-mllr est --method=full {TABLES} {TREE} ark:$WORK/xforms &&
kaldi-mllr align $MODEL $AUDIO data/lang $WORK/aligned &&
cut -d" " -f2- $DATA/text >$WORK/sentences &&
mkdir $WORK/wav && while read -r key source; do
  wav-copy "scp:echo '$key $source'|" "scp:echo $key $WORK/wav/$key.wav|"; done <$DATA/wav.scp"""
PYTHON = """python -c 'import kaldi_mllr as km
text = dict(line.split(maxsplit=1) for line in open("'$DATA'/text"))
speakers = [line.split()[1:] for line in open("'$DATA'/spk2utt")]
model, graph, lang = "'$MODEL'", "'$GRAPH'", "data/lang"
tool = km.{}
for keys in speakers:
    files, texts = [f"'$WORK'/wav/{{key}}.wav" for key in keys], [text[key] for key in keys]
    {}'"""
FROM_AUDIO = "$MODEL $AUDIO data/lang $WORK/out"
KALDI_ALIGN = f"{FEATURES} && {ALIGN} $WORK/out"
ADAPT_MAP = f"gmm-adapt-map {TABLES} ark:$WORK/out_gmms"
KALDI_ENROL = f"{KALDI_ALIGN} && {ADAPT_MAP}"
KALDI_DECODE = f"{FEATURES} && steps/decode_fmllr.sh {DECODE}"
KALDI_MAP = f"{KALDI_ALIGN} && steps/train_map.sh $DATA data/lang $WORK/out $WORK/out_map"
KALDI_MLLR = f"gmm-est-regtree-mllr {TABLES} {TREE} ark:$WORK/out"
KALDI_TREE = "gmm-make-regtree --max-leaves=32 $MODEL/final.mdl $WORK/out"
# Ours, and Kaldi's.
TASKS = {
    "validate": ("kaldi-mllr validate $MODEL $AUDIO data/lang", None),
    "make-graph": ("kaldi-mllr make-graph $MODEL data/lang $WORK/sentences $WORK/out", None),
    "enrol": (OURS.format("enrol") + FROM_AUDIO, KALDI_ENROL),
    "decode": (
        OURS.format("decode") + "--baseline=false $MODEL $AUDIO $GRAPH $WORK/out",
        KALDI_DECODE,
    ),
    "align": (OURS.format("align") + FROM_AUDIO, KALDI_ALIGN),
    "adapt-corpus": (OURS.format("adapt-corpus") + FROM_AUDIO, KALDI_MAP),
    "adapt": (OURS.format("adapt") + "$MODEL $DATA $WORK/ali $WORK/out", KALDI_MLLR),
    "est": (OURS.format("est") + f"{TABLES} {TREE} ark:$WORK/out", KALDI_MLLR),
    "score": (
        OURS.format("score") + "$MODEL/final.mdl ark:$WORK/feats ark:/dev/null",
        "gmm-compute-likes $MODEL/final.mdl ark:$WORK/feats ark:/dev/null",
    ),
    "apply": (f"kaldi-mllr apply $MODEL/final.mdl {TREE} ark:$WORK/xforms ark:$WORK/out", None),
    "make-regtree": ("kaldi-mllr make-regtree $MODEL/final.mdl $WORK/out", KALDI_TREE),
    "info": ("kaldi-mllr info $MODEL/final.mdl", "gmm-info $MODEL/final.mdl"),
    "report": ("kaldi-mllr report $WORK/aligned $WORK/out", None),
    "evaluate": (OURS.format("evaluate") + "$MODEL $DATA auto", None),
    "train-prior": (OURS.format("train-prior") + f"{TABLES} {TREE} $WORK/out", None),
    "train-regtree": (OURS.format("train-regtree") + f"{TABLES} {TREE} $WORK/out", None),
    "decode_mllr.sh": (f"local/decode_mllr.sh {DECODE}", f"steps/decode_fmllr.sh {DECODE}"),
    "align_mllr.sh": (f"local/align_mllr.sh {FOLDERS} $WORK/out", f"{ALIGN} $WORK/out"),
    "enrol_mllr.sh": (
        f"local/enrol_mllr.sh {FOLDERS} $WORK/out",
        f"{ALIGN} $WORK/out && {ADAPT_MAP}",
    ),
    "adapt_corpus_mllr.sh": (f"local/adapt_corpus_mllr.sh {FOLDERS} $WORK/out", KALDI_MAP),
    "train_mllr_prior.sh": ("local/train_mllr_prior.sh --nj 1 $DATA data/lang $WORK/ali", None),
    "train_mllr_regtree.sh": (
        "local/train_mllr_regtree.sh --nj 1 $DATA data/lang $WORK/ali $WORK/out",
        None,
    ),
    "make_mllr_regtree.sh": ("local/make_mllr_regtree.sh data/lang $MODEL", KALDI_TREE),
    "Recogniser": (
        PYTHON.format("Recogniser(model, graph)", "tool.decode_speaker(files)"),
        KALDI_DECODE,
    ),
    "Aligner": (
        PYTHON.format("Aligner(model, lang)", "tool.align_speaker(files, texts)"),
        KALDI_ALIGN,
    ),
    "EnrolledSpeaker": (
        PYTHON.format("EnrolledSpeaker(model, graph, lang)", "tool.enrol(files, texts)"),
        KALDI_ENROL,
    ),
    "FeaturePipeline": (
        PYTHON.format("FeaturePipeline(model)", "tool.speaker_features(files)"),
        FEATURES,
    ),
    "Adapter": (
        """python -c 'import kaldi_mllr as km, sys
for _ in km.Adapter.from_directory(sys.argv[1]).adapt_directory(*sys.argv[2:]): pass' \
        $MODEL $DATA $WORK/ali""",
        KALDI_MLLR,
    ),
}


def prepare(work, model, data, is_one):
    """A copy of the model, the data with features and without, and the tables of both."""
    names = {"work": work, **{name: work / name for name in ("model", "data", "audio")}}
    os.environ.update(
        {key.upper(): str(path) for key, path in names.items()}, GRAPH=f"{model}/graph"
    )
    if work.exists():
        return
    for name in ("model", "data", "audio"):
        (work / name).mkdir(parents=True)
    run(f"cp {model}/{{tree,final.*,phones.txt,*_opts}} $MODEL && ln -sr $GRAPH $MODEL/graph")
    for name in ("wav.scp", "text", "utt2spk"):
        lines = (data / name).read_text().splitlines(keepends=True)
        (work / "data" / name).write_text("".join(lines[-1:] if is_one else lines))
    run(f"utils/utt2spk_to_spk2utt.pl $DATA/utt2spk >$DATA/spk2utt; cp $DATA/* $AUDIO; {PREPARE}")


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    for name in ("recipe", "model", "data"):
        parser.add_argument(name)
    parser.add_argument("--only", default=",".join(TASKS))
    parser.add_argument("--sizes", default="one,all")
    parser.add_argument("--reuse", action="store_true", help="keep the inputs of an earlier run")
    options = parser.parse_args()
    os.chdir(options.recipe)
    run("kaldi-mllr install .")
    head, rows = ["task"], {task: [task] for task in options.only.split(",")}
    for size in options.sizes.split(","):
        work, times = Path("exp/commands", size), {None: 0.0}
        if not options.reuse:
            shutil.rmtree(work, ignore_errors=True)
        prepare(work, Path("exp", options.model), Path("data", options.data), size == "one")
        head += [f"CPU seconds, {size}", "÷ Kaldi's", "MB"]
        for task, row in rows.items():
            ours, kaldis = TASKS[task]
            seconds, megabytes = run(f"rm -rf $WORK/out* $MODEL/out* && {ours}")
            if kaldis not in times:
                times[kaldis] = run(f"rm -rf $WORK/out* $MODEL/out* && {kaldis}")[0]
            ratio = f"{seconds / times[kaldis]:.2f}" if kaldis else ""
            row += [f"{seconds:.1f}", ratio, f"{megabytes:.0f}"]
    print(f"## Every command\n\n{markdown_table(head, list(rows.values()))}\n")


if __name__ == "__main__":
    main()
