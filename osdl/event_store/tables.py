"""The tables of an event store, which are a stored format. `records` says what their columns mean."""

from typing import Any

from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, MetaData, Table, Text

from osdl.event_store.locations import HEAD_TABLE

FORMAT_VERSION = 1

metadata = MetaData()
# Only a key of this very type is the row's own number in SQLite, and needs no index.
_KEY = BigInteger().with_variant(Integer, "sqlite")


def _required(name: str, of_type: Any) -> Column[Any]:
    return Column(name, of_type, nullable=False)


def _position() -> Column[int]:
    return Column("position", _KEY, primary_key=True, autoincrement=False)


def _index_where_given(column: Column[str], *, unique: bool = False) -> None:
    given = column.is_not(None)
    Index(f"{column.table.name}_by_{column.name}", column, unique=unique, sqlite_where=given, postgresql_where=given)


# One row. Writers lock it and take their positions from it, so entries become visible in the order of their positions.
# With a sequence they would not, and a reader that had seen position 2 could miss position 1 for ever.
head = Table(
    HEAD_TABLE,
    metadata,
    _required("store_id", Text),
    _required("format_version", Integer),
    _required("position", BigInteger),
    _required("received", Double),
    _required("revision", BigInteger),
    _required("pruned_position", BigInteger),
    _required("has_integer_users", Boolean),
    _required("has_integer_items", Boolean),
)

events = Table(
    "osdl_events",
    metadata,
    _position(),
    _required("received", Double),
    _required("time", Double),
    Column("user", Text),
    Column("session", Text),
    _required("item", Text),
    Column("event", Text),
    Column("weight", Double),
    Column("rating", Double),
    Column("context", JSON(none_as_null=True)),
    Column("event_id", Text),
    Column("list_id", Text),
)

# A row for each id of a change.
features = Table(
    "osdl_features",
    metadata,
    _position(),
    Column("id", Text, primary_key=True),
    _required("received", Double),
    _required("role", Text),
    _required("features", JSON),
    Index("osdl_features_by_id", "id"),
)

erasures = Table("osdl_erasures", metadata, _position(), _required("received", Double), _required("digest", Text))

# Digests of the ids of erased events, so that a late retry does not bring one back.
erased_events = Table(
    "osdl_erased_events", metadata, Column("digest", Text, primary_key=True), _required("received", Double)
)

lists = Table(
    "osdl_lists",
    metadata,
    Column("number", _KEY, primary_key=True),
    _required("list_id", Text),
    _required("time", Double),
    Column("user", Text),
    Column("session", Text),
    _required("page", Text),
    _required("items", JSON),
    _required("version", Text),
    Column("arm", Text),
    Column("share", Double),
    sqlite_autoincrement=True,
)

_index_where_given(events.c.event_id, unique=True)
for _table in (events, lists):  # for erasures
    _index_where_given(_table.c.user)
    _index_where_given(_table.c.session)
