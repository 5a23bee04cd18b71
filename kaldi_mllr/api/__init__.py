"""``Adapter``, and Kaldi's files in Python. ``kaldi_mllr.__all__`` lists what is public."""
