# Gales's tying by cross-validation, which needs no minimum count.
version: 1
method: structured
tying: cv
folds: 5
