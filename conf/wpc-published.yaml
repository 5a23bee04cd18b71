# Doh and Stern's WPC-MLLR: one global transform, the model's eigenvectors, and no minimum count.
# They set k by experiment. Here it is estimated from each speaker's speech.
version: 1
method: wpc
pc-basis: model
pc-target: zero
tying: fixed
level: 0
mllr-min-count: 0
