# Doh and Stern's WPC-MLLR: one global transform, the model's eigenvectors.
version: 1
method: wpc
pc-basis: model
pc-target: zero
tying: fixed
level: 0
