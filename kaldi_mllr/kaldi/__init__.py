"""Kaldi's files, and the speakers that are read from them."""
