# Gales's run-time fuzzy clustering. Add fuzzy-weights to use trained weights.
version: 1
method: fuzzy
structure: blocks-3
