# Doh and Stern's WPC-MLLR: one global transform, shrunk towards zero, and no minimum count.
# They set k by experiment. Here it is estimated from each speaker's speech. The eigenvectors are
# the speaker's, as in their equation 10. For their shortcut, add "pc-basis: model".
version: 1
method: wpc
pc-target: zero
tying: fixed
level: 0
mllr-min-count: 0
