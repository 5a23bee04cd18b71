# Kaldi's regression-tree MLLR, with the result of gmm-est-regtree-mllr.
version: 1
method: full
mllr-min-count: 1000
