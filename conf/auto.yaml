# The default: a Bayesian estimate whose strengths come from each speaker's evidence.
version: 1
method: auto
