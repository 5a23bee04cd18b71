"""What the scripts in ``local/`` run. Each is a ``Script``: a ``run``, and a ``job`` for $cmd."""

# Each script's module and class. They are imported late, so that each loads only what it needs.
SCRIPTS = {
    "decode_mllr.sh": "decode:Decode",
    "align_mllr.sh": "align:Align",
    "enrol_mllr.sh": "enrol:Enrol",
    "adapt_corpus_mllr.sh": "population:AdaptCorpus",
    "make_mllr_regtree.sh": "train:MakeRegtree",
    "train_mllr_prior.sh": "train:TrainPrior",
    "train_mllr_regtree.sh": "train:TrainRegtree",
}
