"""Cutting a request into runs of users, and making one run's lists into a Parquet file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from osdl.core.checks import warn
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.model.state import State
from osdl.ranking.lists.top_items import ListRequest, TopItems, top_items

# The limits bound the memory that a part takes, and the work that is lost with a worker.
LEAST_USERS, MOST_USERS, MOST_ENTRIES = 512, 20_000, 1_000_000


def arrow_ids(state: State, role: str, ids: Ids) -> pa.Array:
    """All of `ids`, in the type that `recommend` gives them if Parquet has one for them all."""
    try:
        column = pa.array(state.id_column(role, ids, np.arange(len(ids))))
    except (pa.ArrowException, OverflowError):
        warn(f"No one Parquet type holds all the {role}s' ids, so they are written as text.")
        column = pa.array(ids.texts, pa.large_string())
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


@dataclass(frozen=True, kw_only=True)
class Users:
    """Some users, and by name the fields of their `ListRequest` that have a row for each."""

    ids: pa.Array
    rows: dict[str, Rows]

    def __len__(self) -> int:
        return len(self.ids)

    def span(self, users: slice) -> "Users":
        # Fields that are one object stay so, and are sent once.
        spans = {id(each): each.span(users) for each in self.rows.values()}
        # A slice of an Arrow array would be pickled with all the rest of it.
        ids = self.ids.take(np.arange(users.start, users.stop))
        return Users(ids=ids, rows={name: spans[id(each)] for name, each in self.rows.items()})


def split_request(request: ListRequest, user_ids: pa.Array) -> tuple[ListRequest, Users]:
    """The same request for no users, and its users."""
    rows = {name: each for name, each in vars(request).items() if isinstance(each, Rows)}
    emptied: dict[str, Any] = dict.fromkeys(rows, Rows.empty())
    return replace(request, **emptied), Users(ids=user_ids, rows=rows)


@dataclass(frozen=True, kw_only=True)
class Part:
    content: bytes
    users: int
    rows: int
    items: np.ndarray  # the indices of those that are on any list


@dataclass(frozen=True, kw_only=True)
class Lister:
    """What all parts share. It has no user's history, and a node's workers read its arrays from one copy."""

    request: ListRequest
    item_ids: pa.Array
    titles: pa.Array | None

    def request_for(self, users: Users) -> ListRequest:
        rows: dict[str, Any] = users.rows
        return replace(self.request, **rows)

    def part_for(self, users: Users) -> Part:
        top, sink = TopItems.joined(top_items(self.request_for(users))), pa.BufferOutputStream()
        ids = {"user": users.ids.take(top.users), "item": self.item_ids.take(top.items)}
        titles = {} if self.titles is None else {"title": self.titles.take(top.items)}
        pq.write_table(pa.table({**ids, "score": top.scores, "rank": top.ranks, **titles}), sink, compression="zstd")
        content = sink.getvalue().to_pybytes()
        return Part(content=content, users=len(users), rows=len(top.items), items=np.unique(top.items))


def part_spans(lister: Lister, users: Users, cpus: Callable[[], int]) -> Iterator[slice]:
    """Each part's users. Parts shrink, so that all CPUs end together. With no users there is one, to show the columns.

    They end where the blocks of `recommend` do, as a score's last bit may depend on who else is in its block.
    """
    request = lister.request_for(users)
    ends, first = np.array([block.stop for block in request.user_blocks()] or [0]), 0
    most = min(MOST_USERS, MOST_ENTRIES // min(request.count, len(lister.item_ids)))
    starts = [rows.starts for rows in users.rows.values()]
    while len(ends):
        share = max((len(users) - first) // max(2 * cpus(), 8), LEAST_USERS)
        fitting = (int(np.searchsorted(each, each[first] + MOST_ENTRIES, "right")) - 1 for each in starts)
        taken = max(int(np.searchsorted(ends, min(first + min(share, most), *fitting), "right")), 1)
        yield slice(first, first := int(ends[taken - 1]))
        ends = ends[taken:]
