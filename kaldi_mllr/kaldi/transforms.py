"""``<MLLRXFORM>``, as ``gmm-est-regtree-mllr`` writes it."""

import numpy as np

from ..base import limits
from ..errors import KaldiMllrError
from ..estimators.adaptation import Transforms
from ..gmm.model import Gmms
from ..gmm.regtree import RegressionTree
from .matrix import read_matrix, write_array
from .stream import Reader, Writer
from .tables import Format


def read_transforms(reader: Reader) -> Transforms:
    reader.expect(b"<MLLRXFORM>")
    reader.expect(b"<NUMXFORMS>")
    count = reader.count("transforms", limits.TREE_NODES)
    reader.expect(b"<DIMENSION>")
    dim = reader.count("dimensions", limits.DIMENSION)
    matrices = []
    for number in range(count):
        reader.expect(b"<XFORM>")
        matrices.append(read_matrix(reader))
        if matrices[-1].shape != (dim, dim + 1):
            raise reader.error(f"transform {number} is not {dim} by {dim + 1}")
        if not (np.abs(matrices[-1]) < limits.MAGNITUDE).all():
            raise reader.error(f"transform {number} holds NaN or a value out of range")
    reader.expect(b"<BCLASS2XFORMS>")
    of_class = reader.integer_vector("base classes", limits.TREE_NODES).astype(np.int64)
    reader.expect(b"</MLLRXFORM>")
    if ((of_class < -1) | (of_class >= count)).any():
        raise reader.error(f"a base class names a transform outside the {count} there are")
    return Transforms(np.array(matrices, float).reshape(count, dim, dim + 1), of_class)


def check_transforms(
    transforms: Transforms, gmms: Gmms, tree: RegressionTree, what: str
) -> Transforms:
    dim, classes = transforms.matrices.shape[1], len(transforms.of_class)
    if (dim, classes) != (gmms.dim, tree.num_classes):
        raise KaldiMllrError(
            f"{what} is for {dim} dimensions and {classes} base classes, but the model has "
            f"{gmms.dim} and the tree {tree.num_classes}.\n"
            "Give the model and the tree that it was estimated with."
        )
    return transforms


def write_transforms(writer: Writer, transforms: Transforms) -> None:
    writer.token("<MLLRXFORM>")
    writer.field("<NUMXFORMS>", len(transforms.matrices))
    writer.field("<DIMENSION>", transforms.matrices.shape[1])
    for matrix in transforms.matrices:
        writer.token("<XFORM>")
        write_array(writer, matrix)
    writer.token("<BCLASS2XFORMS>")
    writer.integer_vector(transforms.of_class)
    writer.token("</MLLRXFORM>")


TRANSFORMS = Format("MLLR transforms", read_transforms)
