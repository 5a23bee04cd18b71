"""What the scripts in ``local/`` run. Each is a ``Script``: a ``run``, and a ``job`` for $cmd."""

# Each script's module and class. They are imported late, so that each loads only what it needs.
SCRIPTS = {
    "decode_mllr.sh": "recipe.decode:Decode",
    "align_mllr.sh": "recipe.align:Align",
    "enrol_mllr.sh": "recipe.enrol:Enrol",
    "adapt_corpus_mllr.sh": "audio.population_script:AdaptCorpus",
    "make_mllr_regtree.sh": "recipe.train:MakeRegtree",
    "train_mllr_prior.sh": "recipe.train:TrainPrior",
    "train_mllr_regtree.sh": "recipe.train:TrainRegtree",
}
