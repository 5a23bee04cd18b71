# Gales's tying by cross-validation.
version: 1
method: structured
tying: cv
folds: 5
