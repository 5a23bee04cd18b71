# Iterative MLLR, with the number of iterations chosen on held-out speech.
version: 1
method: mdl-average
iterations: auto
