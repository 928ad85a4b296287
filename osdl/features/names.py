"""The names of feature columns: which spellings mean one column, and the types that RecBole adds to them."""

import re
from collections.abc import Collection

_RECBOLE_TYPE = re.compile(r":((?:token|float)(?:_seq)?)$")


def recbole_type(name: str) -> str:
    """The type in a heading such as "class:token_seq", or "" if it has none."""
    return found[1] if (found := _RECBOLE_TYPE.search(name)) else ""


def without_type(name: str) -> str:
    return _RECBOLE_TYPE.sub("", name)


def _key(name: str) -> str:
    # Other punctuation tells columns apart, as in "C#" and "C++", or "price ($)" and "price (€)".
    return re.sub(r"[\s_.-]", "", without_type(name)).casefold()


def column_meant(name: str, columns: Collection[str]) -> str:
    """The one of `columns` that a name stands for, as In_Stock does for in_stock. With none or several, the name."""
    if name in columns:
        return name
    alike = [column for column in columns if _key(column) == _key(name)]
    return alike[0] if len(alike) == 1 else name
