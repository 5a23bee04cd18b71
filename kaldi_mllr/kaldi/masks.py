"""A user's own structure: a text grid of 0 and 1."""

import re

import numpy as np

from ..base.arrays import Array
from ..errors import KaldiMllrError
from .files import FileName
from .text import read_lines


def read_mask(name: FileName, dim: int) -> Array:
    """(dim, dim + 1) booleans. Without a last column, every bias is free."""
    cure = f"A mask has {dim} rows of {dim} or {dim + 1} zeros and ones; the bias is last."
    rows = []
    for number, line in read_lines(name):
        cells = re.findall(r'[^\s,;\[\]"]+', line.partition("#")[0])
        if not all(re.fullmatch(r"[01](\.0*)?(e\+0+)?", cell) for cell in cells):
            raise KaldiMllrError(f"{name}, line {number}: only 0 and 1 are allowed.\n{cure}")
        if cells and len(cells) not in (dim, dim + 1):
            raise KaldiMllrError(f"{name}, line {number}: it has {len(cells)} entries.\n{cure}")
        if cells:
            rows.append([cell[0] == "1" for cell in cells])
    if len(rows) != dim or len({len(row) for row in rows}) > 1 or not np.any(rows):
        raise KaldiMllrError(f"{name} has {len(rows)} rows, uneven rows, or no 1.\n{cure}")
    return np.pad(rows, ((0, 0), (0, dim + 1 - len(rows[0]))), constant_values=True)
