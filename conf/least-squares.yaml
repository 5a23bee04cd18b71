# Navarro and others: the Viterbi least-squares estimate, iterated.
version: 1
method: full
criterion: least-squares
tying: fixed
level: 0
iterations: 3
