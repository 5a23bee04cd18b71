# Doh and Stern's PC-MLLR: one global transform, the model's eigenvectors.
version: 1
method: pc
pc-components: 15
pc-basis: model
pc-target: zero
tying: fixed
level: 0
