"""Building regression trees."""

from dataclasses import replace

import numpy as np
from toy import CONTEXT, GMMS

from kaldi_mllr.gmm.make_regtree import make_tree


def test_centroid_splitting_finds_planted_clusters():
    planted = np.arange(GMMS.num_gaussians) % 4
    model = replace(
        CONTEXT.model, gmms=replace(GMMS, means=GMMS.means + 100 * planted[:, None] ** 2)
    )
    classes = make_tree(model, 4).classes_of(model.gmms)
    assert len(set(zip(planted, classes, strict=True))) == 4 == classes.max() + 1
    assert make_tree(model, 10**4).num_classes == GMMS.num_gaussians


def test_silence_branch_and_phonetic_tree(model):
    tree = make_tree(model, 2, phone_classes=[[2, 3], [2, 3, 4, 5]])
    classes, pdfs = tree.classes_of(model.gmms), model.gmms.pdf_of
    assert tree.parents[0] == tree.root
    np.testing.assert_array_equal(classes == 0, model.pdfs_of((1,))[pdfs])
    nodes = [set(tree.leaves(node)) for node in range(tree.num_nodes)]
    for phones in [(2,), (2, 3), (4, 5), (2, 3, 4, 5)]:
        assert set(classes[model.pdfs_of(phones)[pdfs]]) in nodes
