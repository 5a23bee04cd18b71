"""The Python interface. ``kaldi_mllr.__all__`` lists what is public."""
