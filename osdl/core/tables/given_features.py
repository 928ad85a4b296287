"""The tables of item and user features that a caller gives with their ratings or events."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from osdl.core.checks import choice
from osdl.core.errors import OsdlError

KINDS = ("id", "category", "tags", "text", "number", "date", "embedding", "ignore")
CELL_OPTIONS = "cell_options"  # the key in a frame's `attrs`, and in a Parquet file's metadata


@dataclass(frozen=True, eq=False)
class GivenFeatures:
    """The arguments `items` and `users`, each a frame, a path or None, and the kinds that were named for columns."""

    items: Any = None
    users: Any = None
    item_kinds: Any = None
    user_kinds: Any = None

    def __post_init__(self) -> None:
        for role in ("item", "user"):
            if getattr(self, f"{role}_kinds") and role not in self.tables:
                raise OsdlError(
                    f"{role}_kinds (--{role}-kinds) says how to read a table of {role}s. "
                    f"Give that table as {role}s= (--{role}s)."
                )

    @property
    def tables(self) -> dict[str, tuple[Any, Any]]:
        """For "item" and for "user", if it was given, the table and its kinds."""
        both = {"item": (self.items, self.item_kinds), "user": (self.users, self.user_kinds)}
        return {role: given for role, given in both.items() if given[0] is not None}


NONE_GIVEN = GivenFeatures()


@dataclass(frozen=True)
class CellOptions:
    """Those fields of `ReadOptions` that apply to a table's cells once it is a frame.

    Cells are parsed only when their column's kind is known. Until then the frame carries these in its `attrs`.
    """

    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    drop_rows: tuple[str, ...] = ()

    @classmethod
    def of(cls, frame: Any) -> Self:
        return cls(**getattr(frame, "attrs", {}).get(CELL_OPTIONS, {}))

    def to_dict(self) -> dict[str, Any]:
        """The options that are set, as they go into `attrs`."""
        return {name: value for name, value in asdict(self).items() if value}


NO_OPTIONS = CellOptions()


def parsed_kinds(kinds: Any, role: str) -> dict[str, str]:
    """From a mapping, or from text such as "zip=category,sku=id"."""
    if isinstance(kinds, str) and all("=" in part for part in kinds.split(",")):
        kinds = {name.strip(): kind for name, _, kind in (part.rpartition("=") for part in kinds.split(","))}
    if not isinstance(kinds or {}, Mapping):
        raise OsdlError(
            f'The kinds of the {role}s\' columns must be like {{"zip": "category"}} or "zip=category", not {kinds!r}.'
        )
    return {str(name): choice(f"The kind of {name!r}", kind, KINDS) for name, kind in (kinds or {}).items()}
