# One structure, tied by threshold (Cui and Alwan, section II).
version: 1
method: structured
structure: band-3
