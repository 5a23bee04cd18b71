"""Every mistake raises our one error, in Python's words."""

import inspect

import numpy as np
import pytest

import kaldi_mllr as km
from kaldi_mllr.estimators.options import Options

FILE = "recordings/f2/f2-12.flac"
X = np.zeros((5, 39))
MISTAKES = """
km.Adapter(None)
km.Adapter("final.mdl", 3)
km.Adapter("final.mdl", method="best")
km.Adapter("final.mdl", metod="auto")
km.Adapter("final.mdl", structure="bias")
km.Adapter("final.mdl", silence_phones=["SIL"])
km.Adapter.from_directory(None)
adapter.adapt(None)
adapter.adapt([X])
adapter.adapt([(X, "abcde")])
adapter.adapt([([[1], [1, 2]], [1, 2])])
adapter.adapt([(X, km.Posteriors(5, np.array([9]), np.array([1]), np.ones(1)))])
adapter.adapt([(X, km.Posteriors(5, np.array([2, 1]), np.array([1, 1]), np.ones(2)))])
adapter.adapt([(X, np.full(5, 10**6))])
list(adapter.scores([(X, np.ones(5, int))], cv_folds=0))
list(adapter.adapt_directory("data/test", None))
list(adapter.adapt_directory("data/test", "data"))
adapter.adapted_model({})
adapter.adapted_model(km.Adapter("final.mdl").adapt([]))
adapter.write_gmms("ark:out", adapter.adapt([]))
km.write_transforms("ark:out", [adapter.adapt([])])
km.write_transforms("ark:out", {"a": km.Adaptation()})
km.write_model("out", adapter)
km.write_tree(adapter.tree, "out")
km.make_tree("final.mdl")
km.make_tree(adapter.model, 2.5)
km.read_model(b"final.mdl")
list(km.read_features(None))
list(km.read_posteriors("ark:test.ark"))
km.FeaturePipeline("exp/tri1").features(np.zeros(9000))
km.FeaturePipeline("exp/tri1").features(np.zeros(9000), 16000)
km.FeaturePipeline("exp/tri1").speaker_features(FILE)
km.Aligner("exp/tri1", "lexicon.txt").align(FILE, ["one"])
km.Aligner("exp/tri1", "lexicon.txt").align(FILE, "seven " * 99)
km.Recogniser("exp/tri1", "exp/tri1/graph", beam=0)
km.write_textgrid("out", "one")
""".strip().splitlines()


def test_mistakes(work):
    names = {"adapter": km.Adapter.from_directory("exp/tri1")} | globals()
    for line in MISTAKES:
        with pytest.raises(km.KaldiMllrError) as caught:
            eval(line, names)
            pytest.fail(line)
        assert "\n" in str(caught.value), line


def test_a_mapping_one_pair_and_lists_are_taken(work):
    pair = (next(km.read_features("ark:test.ark"))[1], next(km.read_posteriors("ark:test.post"))[1])
    adapter = km.Adapter(
        "final.mdl", method="mdl", candidates=["bias", "diagonal"], silence_phones=[1]
    )
    first, *others = (adapter.adapt(given) for given in ([pair], pair, {"a": pair}))
    assert len(first.details["candidates"]) == 2
    assert all(np.array_equal(first.matrices, other.matrices) for other in others)


def test_the_options_show_in_help():
    assert set(Options.specs()) < set(inspect.signature(km.Adapter).parameters)
    for made, option in {
        km.Recogniser: "max_active",
        km.Aligner: "boundaries",
        km.EnrolledSpeaker: "only_sentences",
        km.validate: "tiers",
    }.items():
        assert inspect.signature(made).parameters[option].kind is inspect.Parameter.KEYWORD_ONLY
    assert "silence_weight: Weight of silence" in km.Adapter.__init__.__doc__
