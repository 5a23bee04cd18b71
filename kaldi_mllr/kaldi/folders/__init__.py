"""A recipe's folders: models, data and alignments."""
