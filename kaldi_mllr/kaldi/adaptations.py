"""Tables of adaptations that any program may have written."""

from ..estimators.adaptation import Adaptation
from ..gmm.model import Gmms
from ..gmm.regtree import RegressionTree
from .checks import check_same_shape, checked_transform
from .matrix import read_matrix
from .model import read_gmms
from .stream import Reader
from .tables import Format
from .transforms import check_transforms, read_transforms


def adaptations_of(
    gmms: Gmms, tree: RegressionTree, in_features: bool = True
) -> Format[Adaptation]:
    """MLLR transforms, GMMs or, ``in_features``, fMLLR matrices; each entry says which it is."""

    def read(reader: Reader) -> Adaptation:
        reader.skip_space()
        what = f'"{reader.key}" in {reader.name}'
        if reader.peek(5) == b"<MLLR":
            return Adaptation(check_transforms(read_transforms(reader), gmms, tree, what))
        if reader.peek(5) == b"<DIME":
            return Adaptation(refined=check_same_shape(read_gmms(reader), gmms, what))
        matrix = checked_transform(read_matrix(reader), str(reader.key), gmms.dim, reader.name)
        if not in_features:
            raise reader.error(
                "this is a transform of the features, which leaves the model as it is",
                "Apply it with transform-feats.",
            )
        return Adaptation(feature_transform=matrix)

    return Format("MLLR transforms, GMMs or fMLLR matrices", read)
