"""Finding words and their times: graphs, the decoder and the aligner."""
