"""Checks of the arguments that `OSDL` and `osdl.fit` share, and of scikit-learn's `y`."""

from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import number
from osdl.core.errors import OsdlError
from osdl.core.tables.columns import ROLES, Names
from osdl.ratings.fitting.fits import Scale


def checked_scale(scale: Any) -> Scale:
    if scale is None:
        return None
    if np.shape(scale) != (2,):
        raise OsdlError(f"scale must be a pair (low, high), not {scale!r}.")
    low = number("The scale's low end", scale[0])
    return low, number("The scale's high end", scale[1], above=low)


def named_columns(user: Any = None, item: Any = None, rating: Any = None, time: Any = None) -> Names:
    return {role: str(name) for role, name in zip(ROLES, (user, item, rating, time), strict=True) if name is not None}


def is_column(value: Any) -> bool:
    """Whether this is scikit-learn's `y`, rather than a frame of ratings."""
    if isinstance(value, list | tuple):
        return all(np.ndim(each) == 0 for each in value)
    if hasattr(value, "to_pylist") and hasattr(value, "type"):  # an Arrow array
        return True
    shape = getattr(value, "shape", ())
    return bool(shape) and shape[1:] in ((), (1,)) and not getattr(getattr(value, "dtype", None), "names", None)


def with_ratings(pairs: pd.DataFrame, y: Any, name: str) -> pd.DataFrame:
    """As in scikit-learn, `y` is matched to the rows by position."""
    if not is_column(y) or len(y) != len(pairs):
        raise OsdlError(f"y must be one column, with a rating for each of the {len(pairs):,} rows of {name}.")
    return pairs.assign(rating=y.array if isinstance(y, pd.Series) else np.asarray(y).ravel())
