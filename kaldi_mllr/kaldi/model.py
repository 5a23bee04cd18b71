"""``final.mdl``, and the per-speaker GMM tables that ``gmm-latgen-map`` reads."""

import functools
from itertools import pairwise

import numpy as np

from ..base import limits
from ..base.arguments import as_kind
from ..base.arrays import Array, bounds_of
from ..gmm.model import Gmms, Model
from .files import FileName, read_object, write_object
from .matrix import binary_header, read_matrix, read_vector, write_array
from .stream import Reader, Writer, shown
from .tables import Format
from .transitions import read_transitions, write_transitions

_FIELDS = ("<GCONSTS>", "<WEIGHTS>", "<MEANS_INVVARS>", "<INV_VARS>")
_END = b"</DiagGMM> "
_USUAL_GAUSSIANS = 1024


@functools.cache
def _binary_frame(size: int, dim: int) -> tuple[bytes, ...]:
    """What stands before each of a GMM's four arrays."""
    shapes = [(size,), (size,), (size, dim), (size, dim)]
    parts = [f"{f} ".encode() + binary_header(s) for f, s in zip(_FIELDS, shapes, strict=True)]
    return (b"<DiagGMM> " + parts[0], *parts[1:])


def _read_usual_gmm(reader: Reader, dim: int) -> tuple[Array, Array, Array] | None:
    """In one step, if it is laid out as Kaldi writes it today; otherwise nothing is consumed."""
    count_at = len(_binary_frame(1, dim)[0]) - 4
    size = int.from_bytes(reader.peek(count_at + 4)[count_at:], "little")
    if not reader.binary or not 0 < size <= _USUAL_GAUSSIANS:
        return None
    heads, lengths = _binary_frame(size, dim), (size, size, size * dim, size * dim)
    raw = reader.peek(total := sum(map(len, heads)) + 4 * sum(lengths) + len(_END))
    if len(raw) < total or not raw.endswith(_END):
        return None
    arrays, at = [], 0
    for head, length in zip(heads, lengths, strict=True):
        if not raw.startswith(head, at):
            return None
        arrays.append(np.frombuffer(raw, "<f4", length, at + len(head)))
        at += len(head) + 4 * length
    reader.take(total)
    return arrays[1], arrays[2].reshape(size, dim), arrays[3].reshape(size, dim)


def _read_gmm(reader: Reader, pdf: int, dim: int) -> tuple[Array, Array, Array]:
    if usual := _read_usual_gmm(reader, dim):
        return usual
    if (token := reader.token()) not in (b"<DiagGMM>", b"<DiagGMMBegin>"):
        raise reader.error(f"expected <DiagGMM>, found {shown(token)}")
    if (token := reader.token()) == b"<GCONSTS>":
        # Like Kaldi, compute these again rather than trust them.
        read_vector(reader)
        token = reader.token()
    if token != b"<WEIGHTS>":
        raise reader.error(f"expected <WEIGHTS>, found {shown(token)}")
    weights = read_vector(reader)
    reader.expect(b"<MEANS_INVVARS>")
    scaled_means = read_matrix(reader)
    reader.expect(b"<INV_VARS>")
    precisions = read_matrix(reader)
    if (token := reader.token()) not in (b"</DiagGMM>", b"<DiagGMMEnd>"):
        raise reader.error(f"expected </DiagGMM>, found {shown(token)}")
    if not len(weights) or not scaled_means.shape == precisions.shape == (len(weights), dim):
        raise reader.error(f"the weights, means and variances of pdf {pdf} differ in size")
    return weights, scaled_means, precisions


def read_gmms(reader: Reader) -> Gmms:
    if (token := reader.token()) != b"<DIMENSION>":
        if token.lower().startswith(b"<nnet"):
            raise reader.error(
                "this is a neural network, and MLLR adapts GMMs",
                "Give the final.mdl of a GMM system, such as exp/tri3.",
            )
        raise reader.error(f"expected <DIMENSION>, found {shown(token)}")
    dim = reader.count("dimensions", limits.DIMENSION, minimum=1)
    reader.expect(b"<NUMPDFS>")
    pdfs = [_read_gmm(reader, p, dim) for p in range(reader.count("pdfs", limits.GAUSSIANS, 1))]
    bounds = bounds_of(np.array([len(pdf[0]) for pdf in pdfs]))
    reader.bounded(int(bounds[-1]), "Gaussians", limits.GAUSSIANS)
    large = limits.MAGNITUDE
    with np.errstate(all="ignore"):
        weights = np.concatenate([pdf[0] for pdf in pdfs], dtype=float)
        means, variances = (np.concatenate([pdf[n] for pdf in pdfs], dtype="f4") for n in (1, 2))
        del pdfs
        means /= variances
        np.reciprocal(variances, out=variances)
        # gmm-boost-silence leaves weights that do not sum to 1.
        sound = (weights >= 0) & (weights < large)
        for values, low in ((means, -large), (variances, 1 / large)):
            if not low < values.min() <= values.max() < large:
                sound &= ((values > low) & (values < large)).all(axis=1)
    gmms = Gmms(bounds, weights, means, variances)
    if not sound.all():
        pdf = gmms.pdf_of[np.argmin(sound)]
        raise reader.error(f"pdf {pdf} has a weight, mean or variance that is NaN or out of range")
    return gmms


def write_gmms(writer: Writer, gmms: Gmms) -> None:
    dim, form = gmms.dim, gmms.linear_form
    arrays = [form[:, dim], gmms.weights, form[:, :dim], -2 * form[:, dim + 1 :]]
    writer.field("<DIMENSION>", dim)
    writer.field("<NUMPDFS>", gmms.num_pdfs)
    if writer.binary:
        # Slices of bytes: a table holds thousands of small arrays for every speaker.
        consts, weights, means, precisions = (a.astype("<f4", copy=False).tobytes() for a in arrays)
        for a, b in pairwise((4 * gmms.bounds).tolist()):
            heads, rows = _binary_frame((b - a) // 4, dim), slice(a * dim, b * dim)
            fields = (consts[a:b], weights[a:b], means[rows], precisions[rows])
            writer.raw(b"".join(map(bytes.__add__, heads, fields)) + _END)
        return
    for a, b in pairwise(gmms.bounds.tolist()):
        writer.line("<DiagGMM>")
        for field, array in zip(_FIELDS, arrays, strict=True):
            writer.token(field)
            write_array(writer, array[a:b])
        writer.line("</DiagGMM>")


def binary_size(gmms: Gmms) -> int:
    """The bytes that ``write_gmms`` writes, but for a few at the start."""
    frame = sum(map(len, _binary_frame(1, gmms.dim))) + len(_END)
    return gmms.num_pdfs * frame + 8 * gmms.num_gaussians * (gmms.dim + 1)


def parse_model(reader: Reader) -> Model:
    transitions, gmms = read_transitions(reader), read_gmms(reader)
    pdfs = transitions.tuples[:, 2:]
    if pdfs.min() < 0 or pdfs.max() >= gmms.num_pdfs:
        raise reader.error(f"the transition model names pdfs outside the {gmms.num_pdfs} it has")
    return Model(transitions, gmms)


def _write_model(writer: Writer, model: Model) -> None:
    write_transitions(writer, model.transitions)
    write_gmms(writer, model.gmms)


def read_model(name: FileName) -> Model:
    """Reads a GMM-HMM model, binary or text.

    Parameters
    ----------
    name : path
        A file such as ``final.mdl``.

    Returns
    -------
    Model

    Examples
    --------
    >>> km.read_model("exp/tri1/final.mdl").gmms
    <Gmms: 88 pdfs, 402 Gaussians, dim 39>
    """
    return read_object(name, parse_model, "a GMM model (final.mdl)")


def write_model(name: FileName, model: Model, binary: bool = True) -> None:
    """Writes a model that Kaldi's programs read.

    Parameters
    ----------
    name : path
        The file to write.
    model : Model
    binary : bool
        Kaldi's binary mode, or else its text mode.

    Examples
    --------
    >>> km.write_model("copy.mdl", km.read_model("exp/tri1/final.mdl"), binary=False)
    """
    write_object(name, _write_model, as_kind(model, Model, "model"), binary)


GMMS = Format("per-speaker GMMs", read_gmms)
