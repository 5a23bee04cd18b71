# The default method as one feature-space matrix, for --transform-dir.
version: 1
method: auto
space: feature
