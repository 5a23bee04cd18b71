"""``tree``, the phonetic decision tree."""

from ..base import limits
from ..gmm.phonetic_tree import PDF_CLASS, Node, PhoneticTree, Question
from .files import FileName, read_object
from .stream import Reader, shown


def _table_size(reader: Reader) -> int:
    """The one unsigned number in the file, which has another size byte."""
    size = int.from_bytes(reader.take(5)[1:], "little") if reader.binary else reader.integer()
    return reader.bounded(size, "answers", limits.PHONES)


def _read_node(reader: Reader, width: int) -> Node:
    if (kind := reader.token()) == b"NULL":
        return None
    if kind == b"CE":
        return reader.integer()
    if kind not in (b"TE", b"SE"):
        raise reader.error(f"expected a node of the tree, found {shown(kind)}")
    key = reader.count("as a position", width - 1, minimum=PDF_CLASS)
    if kind == b"TE":
        size = _table_size(reader)
        reader.expect(b"(")
        table = {value: _read_node(reader, width) for value in range(size)}
        reader.expect(b")")
        return Question(key, table, None)
    values = reader.integer_vector("phones", limits.PHONES).tolist()
    reader.expect(b"{")
    yes, no = _read_node(reader, width), _read_node(reader, width)
    reader.expect(b"}")
    return Question(key, dict.fromkeys(values, yes), no)


def _parse(reader: Reader) -> PhoneticTree:
    reader.expect(b"ContextDependency")
    width = reader.count("phones of context", 9, minimum=1)
    centre = reader.count("as the central position", width - 1)
    reader.expect(b"ToPdf")
    try:
        root = _read_node(reader, width)
    except RecursionError as error:
        raise reader.error("the tree is too deep") from error
    reader.expect(b"EndContextDependency")
    return PhoneticTree(width, centre, root)


def read_phonetic_tree(name: FileName) -> PhoneticTree:
    return read_object(name, _parse, "a phonetic decision tree")
