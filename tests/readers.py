"""Every reader, with small valid inputs. The property tests and the fuzzer both start here."""

import struct
import tempfile
from pathlib import Path

import numpy as np
from support import from_bytes, near_unit, to_bytes, toy_model, write_gpost

from kaldi_mllr.adapt.stored import store
from kaldi_mllr.estimators.adaptation import Transforms
from kaldi_mllr.gmm.make_regtree import make_tree
from kaldi_mllr.gmm.posteriors import Posteriors
from kaldi_mllr.kaldi import fst as graphs
from kaldi_mllr.kaldi import matrix, posteriors, regtree, transforms
from kaldi_mllr.kaldi import model as model_io
from kaldi_mllr.kaldi.config import read_config
from kaldi_mllr.kaldi.masks import read_mask
from kaldi_mllr.kaldi.phones import read_phone_classes
from kaldi_mllr.kaldi.tables import read_table
from kaldi_mllr.kaldi.text import read_spk2utt, read_symbols


def _binary_and_text(write, value):
    return [to_bytes(write, value, binary) for binary in (True, False)]


def _graph():
    head = (
        graphs.MAGIC
        + b"\6\0\0\0vector\x08\0\0\0standard"
        + struct.pack("<iiQqqq", 2, 0, 0, 0, 3, 0)
    )
    states = [(np.inf, [(0, 0, 0.5, 1)]), (np.inf, [(2, 1, 0, 2)]), (0, [(1, 0, 0, 2)])]
    for final, arcs in states:
        head += struct.pack("<fq", final, len(arcs)) + b"".join(
            struct.pack("<iifi", *a) for a in arcs
        )
    return head


def _store():
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"n": np.ones(()), "x": np.arange(6.0).reshape(2, 3)}
        store.write_store(Path(folder, "x"), store.Store("things", {"model": "m"}, arrays))
        return Path(folder, "x").read_bytes()


def _in_memory(read):
    return lambda data: from_bytes(read, data)


def _on_disk(read):
    def run(data):
        with tempfile.NamedTemporaryFile() as file:
            file.write(data)
            file.flush()
            return read(file.name)

    return run


MODELS = [toy_model(dim=2, pdfs=4, maximum=2, two_classes=two) for two in (False, True)]
POST = Posteriors(3, np.array([0, 0, 2]), np.array([3, 1, 2]), np.array([0.25, 0.75, 1], "f4"))
GPOST = Posteriors(
    2, np.array([1]), np.array([3]), np.ones(1), True, np.array([2]), np.array([0.5, 0.5])
)
MATRIX = near_unit(0, 2)
_COMPRESSED = struct.pack("<ffii", -1, 2, 2, 1)

# Objects know where they end, so any cut is an error.
OBJECTS = {
    "model": (
        model_io.parse_model,
        [d for m in MODELS for d in _binary_and_text(model_io._write_model, m)],
    ),
    "gmms": (model_io.read_gmms, _binary_and_text(model_io.write_gmms, MODELS[0].gmms)),
    "tree": (regtree.parse_tree, _binary_and_text(regtree._write_tree, make_tree(MODELS[0], 3))),
    "transforms": (
        transforms.read_transforms,
        _binary_and_text(transforms.write_transforms, Transforms(MATRIX[None], np.array([0, -1]))),
    ),
    "matrix": (
        matrix.read_matrix,
        [
            *_binary_and_text(matrix.write_array, MATRIX),
            b"\0BCM " + _COMPRESSED + struct.pack("<4H", 0, 9, 99, 999) + b"ab",
            b"\0BCM2 " + _COMPRESSED + b"abcd",
            b"\0BCM3 " + _COMPRESSED + b"ab",
        ],
    ),
    "alignment": (
        posteriors.read_alignment,
        _binary_and_text(posteriors.write_alignment, POST.ids),
    ),
    "post": (posteriors.read_post, _binary_and_text(posteriors.write_post, POST)),
    "gpost": (posteriors.read_gpost, _binary_and_text(write_gpost, GPOST)),
    "graph": (graphs.read_graph, [_graph()]),
    "store": (store.parse_store, [_store()]),
}
READERS = {name: (_in_memory(read), seeds) for name, (read, seeds) in OBJECTS.items()} | {
    "archive": (
        _on_disk(lambda name: list(read_table(f"ark,s:{name}", matrix.MATRICES))),
        [b"a " + seed + b"b " + seed for seed in OBJECTS["matrix"][1]],
    ),
    "config": (
        _on_disk(read_config),
        [b"method: mdl\ncandidates: [full, 'bias']\n", b"--eta=2 # why\n"],
    ),
    "spk2utt": (_on_disk(read_spk2utt), [b"a a1 a2\nb b1\n"]),
    "symbols": (_on_disk(read_symbols), [b"<eps> 0\nA 1\n"]),
    "mask": (_on_disk(lambda name: read_mask(name, 2)), [b"1 0 1\n0 1 1\n"]),
    "phones": (_on_disk(lambda name: read_phone_classes(name, {"M": 2})), [b"nasal: M 3\n"]),
}
