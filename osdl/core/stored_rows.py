"""Reading rows from a model file. SciPy and the kernels trust their indices, so those are checked first."""

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows


def stored_rows(arrays: Arrays, width: int, count: int | None = None) -> Rows:
    """Raises ValueError unless their items are all below `width`, and there are `count` rows if that is given."""
    rows = Rows(arrays["starts"], arrays["items"], arrays["values"])
    check_rows(rows, width)
    if count not in (None, len(rows)):
        raise ValueError("its rows do not fit their ids")
    return rows


def check_rows(rows: Rows, items: int) -> None:
    """Raise ValueError unless stored rows are safe for the kernels, which trust their indices."""
    fits = (
        [(array.dtype, array.ndim) for array in rows.arrays] == [(np.int64, 1), (np.int32, 1), (np.float32, 1)]
        and rows.starts[0] == 0
        and rows.starts[-1] == rows.size == len(rows.values)
        and np.all(rows.counts >= 0)
        and (not rows.size or 0 <= rows.items.min() <= rows.items.max() < items)
    )
    if not fits:
        raise ValueError("its arrays do not fit together")
