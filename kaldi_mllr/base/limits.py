"""Sizes above which a file is refused at once. All lie well above real use."""

DIMENSION = 256
GAUSSIANS = 5_000_000
FRAMES = 10_000_000
MATRIX_COLUMNS = 65_536
MATRIX_CELLS = 500_000_000
ENTRIES_PER_FRAME = 100_000
TREE_NODES = 200_000
PHONES = 100_000
HMM_STATES = 1_000
TRANSITIONS = 10_000_000
GRAPH_STATES = 500_000_000
KEY_BYTES = 4_096
TEXT_ENTRY_BYTES = 1 << 30
CONFIG_BYTES = 1 << 20
CONFIG_DEPTH = 4
STORE_BYTES = 1 << 33
# Squares of features and means must fit single precision, as in Kaldi.
MAGNITUDE = 1e12
# Of one recording or segment that is decoded or aligned from audio.
UTTERANCE_SECONDS = 3600
# Of a language model that make-graph takes. Its graph needs about 3 GB for a million.
NGRAMS = 2_000_000
SENTENCE_BYTES = 1 << 23
AUDIO_BYTES = 1 << 32
ZIP_MEMBER_BYTES = 1 << 31
