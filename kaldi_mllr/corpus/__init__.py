"""Speakers read from Kaldi's folders or tables, and checked against the model."""
