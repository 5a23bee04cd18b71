"""Small models, speech drawn from them, and ways to look at what was written."""

import io
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_mllr import write_model
from kaldi_mllr.base.affine import unit_transform
from kaldi_mllr.base.spool import Spool
from kaldi_mllr.estimators.context import ModelContext
from kaldi_mllr.estimators.speech import SpeakerData
from kaldi_mllr.estimators.utterance import Utterance
from kaldi_mllr.gmm.make_regtree import make_tree
from kaldi_mllr.gmm.model import Gmms, HmmState, Model, Transitions
from kaldi_mllr.gmm.posteriors import Posteriors
from kaldi_mllr.kaldi.matrix import write_array
from kaldi_mllr.kaldi.stream import Reader, Writer
from kaldi_mllr.kaldi.tables import read_table, table_writer
from kaldi_mllr.kaldi.transforms import TRANSFORMS

ROOT = Path(__file__).resolve().parents[1]
SAMPLE = ROOT / "kaldi_mllr/sample"
TRI1 = SAMPLE / "exp/tri1"


def toy_model(seed=0, dim=4, pdfs=60, maximum=3, two_classes=False):
    """One phone of one state for each pdf, or for each pair of pdfs with ``two_classes``."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, maximum + 1, pdfs)
    bounds = np.append(0, np.cumsum(sizes))
    weights = np.concatenate([rng.dirichlet(np.full(size, 5.0)) for size in sizes])
    shape = (bounds[-1], dim)
    gmms = Gmms(bounds, weights, rng.normal(1, 4, shape), rng.uniform(0.5, 1.5, shape))
    step = 1 + two_classes
    states = (HmmState(0, step - 1, ((0, 0.5), (1, 0.5))), HmmState(-1, -1, ()))
    tuples = np.array([(n + 1, 0, step * n, step * n + step - 1) for n in range(pdfs // step)])
    log_probs = np.append(0, np.full(2 * len(tuples), np.log(0.5))).astype(np.float32)
    return Model(
        Transitions((states,), dict.fromkeys(tuples[:, 0].tolist(), 0), tuples, log_probs), gmms
    )


def toy_context(leaves=4, **keywords):
    model = toy_model(**keywords)
    tree = make_tree(model, leaves)
    return ModelContext(model, tree, tree.classes_of(model.gmms))


def near_unit(seed, dim=4, size=0.1):
    return unit_transform(dim) + np.random.default_rng(seed).normal(0, size, (dim, dim + 1))


def draw(gmms, frames, seed=0, means=None):
    """Features and the alignment of a toy model, with each frame drawn on its own."""
    rng = np.random.default_rng(seed)
    gaussians = rng.choice(gmms.num_gaussians, frames, p=gmms.weights / gmms.weights.sum())
    noise = rng.normal(size=(frames, gmms.dim)) * np.sqrt(gmms.variances[gaussians])
    features = (gmms.means if means is None else means)[gaussians] + noise
    return features.astype(np.float32), 2 * gmms.pdf_of[gaussians] + 2


def speech_of(context, *pairs):
    return SpeakerData(context, Spool(Utterance(x, Posteriors.from_alignment(a)) for x, a in pairs))


def log_densities(gmms, features):
    """(frames, gaussians), straight from the definition."""
    squares = (features[:, None].astype(float) - gmms.means) ** 2 / gmms.variances
    return np.log(gmms.weights) - 0.5 * (squares + np.log(2 * np.pi * gmms.variances)).sum(axis=2)


def occupancies(gmms, features, alignment):
    """(frames, gaussians) for a toy model's alignment."""
    scores = np.where(
        gmms.pdf_of == (alignment[:, None] - 1) // 2, log_densities(gmms, features), -np.inf
    )
    shares = np.exp(scores - scores.max(axis=1, keepdims=True))
    return shares / shares.sum(axis=1, keepdims=True)


def to_bytes(write, value, binary=True):
    writer = Writer(binary)
    write(writer, value)
    return writer.value()


def from_bytes(read, data):
    reader = Reader(io.BytesIO(data).read, "the bytes")
    reader.start()
    return read(reader)


def table(path, form=TRANSFORMS):
    return dict(read_table(f"ark:{path}", form))


def largest_shift(first, second, model, tree):
    """How far apart two tables of transforms put any mean, in standard deviations."""
    first, second, gmms = table(first), table(second), model.gmms
    assert list(first) == list(second)
    classes = tree.classes_of(gmms)
    moved = [[t.apply(gmms.means, classes) for t in side.values()] for side in (first, second)]
    return np.abs(np.subtract(*moved) / np.sqrt(gmms.variances)).max()


FOLDERS = ("exp/tri1", "data/test")
ENROL = ("--spk2utt=data/test/adapt_order", *FOLDERS, "exp/tri1_ali_test")


def save(name, entries, write=write_array):
    with table_writer(f"ark:{name}", write) as put:
        for key, value in entries.items():
            put(key, value)


def rates(cli, *words):
    done = cli("evaluate", "--write-result=-", *words)
    return [row["wer"] for row in json.loads(done.out)["rows"]]


WORDS = "exp/tri1/graph/words.txt"


def ctm(path):
    """Each key's labels with their starts and ends."""
    found = {}
    for key, _, start, length, label in map(str.split, Path(path).read_text("utf-8").splitlines()):
        found.setdefault(key, []).append(
            (label, float(start), round(float(start) + float(length), 3))
        )
    return found


def write_gpost(writer, post):
    """As gmm-post-to-gpost does. The package only reads these."""
    parts = np.split(post.gaussian_posteriors, np.cumsum(post.sizes)[:-1])
    writer.integers([post.num_frames])
    for frame in range(post.num_frames):
        writer.integers([len(entries := np.flatnonzero(post.frames == frame))])
        for entry in entries:
            writer.integers([int(post.ids[entry])])
            write_array(writer, parts[entry] * post.weights[entry])
    writer.newline()


def as_sat_model(model):
    """Makes exp/tri1 useless without a feature transform, as the extreme of a SAT model."""
    shutil.copy("final.mdl", "exp/tri1/final.alimdl")
    shift = 1.5 * np.sqrt(model.gmms.variances.mean(axis=0))
    moved = replace(model, gmms=replace(model.gmms, means=model.gmms.means + shift))
    write_model("exp/tri1/final.mdl", moved)


def thin(speakers="", count=30, folder="data/test"):
    """Keeps only these speakers' first utterances, for a test that does not need them all."""

    def is_kept(key):
        return key[:2] in (speakers or key) and int(key[3:] or 0) < count

    for name in ("feats.scp", "cmvn.scp", "text", "utt2spk", "spk2utt", "adapt_order", "test_utts"):
        if (path := Path(folder, name)).exists():
            rows = [row for row in map(str.split, path.read_text().splitlines()) if is_kept(row[0])]
            if name in ("spk2utt", "adapt_order"):
                rows = [[*filter(is_kept, row)] for row in rows]
            path.write_text("".join(" ".join(row) + "\n" for row in rows))
