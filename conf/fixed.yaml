# Gales's fixed regression classes: the tree cut at one depth.
version: 1
method: structured
structure: blocks-3
tying: fixed
level: 2
