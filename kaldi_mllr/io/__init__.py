"""Kaldi's file formats, and our own. Nothing here knows an estimator."""
