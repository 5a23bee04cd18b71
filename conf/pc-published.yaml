# Doh and Stern's PC-MLLR: one global transform, the model's eigenvectors, and no minimum count.
# They set the number of components by experiment. Here it is estimated from each speaker's speech.
version: 1
method: pc
pc-basis: model
pc-target: zero
tying: fixed
level: 0
mllr-min-count: 0
