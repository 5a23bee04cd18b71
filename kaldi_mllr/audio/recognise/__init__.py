"""Graphs, and decoding without Kaldi's programs."""
