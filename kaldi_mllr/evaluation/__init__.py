"""Decoding without a Kaldi build, scoring, significance and the report."""
