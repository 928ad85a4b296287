"""Holding out the latest ratings: of all, or of each user."""

from bisect import bisect_left
from pathlib import Path

import numpy as np
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.core.tables.times import CLOCK_FROM, are_counted_from_one_start, has_clock
from osdl.data.hashing import hash_column, mix
from osdl.data.splitting.options import SPLITS, TRAIN, Fractions


def microseconds(table: pa.Table) -> np.ndarray:
    return table["time"].cast(pa.int64()).to_numpy()


def time_text(moment: int) -> str:
    if abs(moment / 1e6) < CLOCK_FROM:  # a number that only counts up
        return f"{moment / 1e6:.12g}"
    return str(np.datetime64(moment, "us")).replace("T", " ").removesuffix(".000000")


def has_timeline(table: pa.Table) -> bool:
    """Whether the times of these whole users can be compared from one user to another."""
    if not len(table) or has_clock(microseconds(table) / 1e6):
        return True
    return not are_counted_from_one_start(
        table.group_by("user").aggregate([("time", "min")])["time_min"].to_numpy().view(np.int64)
    )


class Timeline:
    """The times of all ratings. They are kept in sorted files, so that memory stays bounded."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._runs: list[Path] = []

    def add(self, table: pa.Table) -> None:
        if len(table):
            self._runs.append(self._scratch / f"times-{len(self._runs)}.npy")
            np.save(self._runs[-1], np.sort(microseconds(table)))

    def _count_before(self, moment: int) -> int:
        return sum(int(np.searchsorted(np.load(run, mmap_mode="r"), moment)) for run in self._runs)

    def starts(self, fractions: Fractions) -> list[int]:
        """The first time of validation, and then of test if it has a share. Ratings of one moment stay together."""
        ends = [np.load(run, mmap_mode="r")[[0, -1]] for run in self._runs]
        moments = range(int(np.min(ends)), int(np.max(ends)) + 1)
        total = self._count_before(moments.stop)

        def time_at(place: int) -> int:
            return moments[bisect_left(moments, place + 1, key=lambda moment: self._count_before(moment + 1))]

        shares = np.cumsum(fractions[: 1 + (fractions[2] > 0)])
        starts: list[int] = []
        low = self._count_before(moments.start + 1)  # the first moment is always for training
        for place, share in enumerate(shares):
            high = self._count_before(moments[-1])
            if place + 1 < len(shares) and high:  # test needs a moment of its own too
                high = self._count_before(time_at(high - 1))
            if low > high:
                raise OsdlError(
                    f"The rows have too few different times to be split by time: they run from "
                    f"{time_text(moments[0])} to {time_text(moments[-1])}. Name a finer column with --time-column, "
                    "or use --split random."
                )
            wanted = min(max(round(share * total), low), high)
            moment = time_at(wanted)
            before, through = self._count_before(moment), self._count_before(moment + 1)
            starts.append(moment if wanted - before <= through - wanted else time_at(through))
            low = self._count_before(starts[-1] + 1)
        return starts


def by_time(table: pa.Table, starts: list[int]) -> np.ndarray:
    return np.searchsorted(starts, microseconds(table), side="right").astype(np.int8)


def by_user_time(table: pa.Table, fractions: Fractions, targets: np.ndarray, whole_baskets: bool) -> np.ndarray:
    """Each row's index in SPLITS, when the latest of each user's `targets` (a mask of rows) are held out.

    A user's earliest row is always for training. Hashes of the ids order rows of one moment. With `whole_baskets`,
    a user's rows of one moment all go where its middle target would, and no later row goes to an earlier part.
    """
    users, times = hash_column(table["user"]), microseconds(table)
    order = np.lexsort((mix(mix(users) ^ hash_column(table["item"])), times, users))
    users, times, rows = users[order], times[order], np.flatnonzero(targets[order])
    starts_user = np.append(True, users[1:] != users[:-1])
    moments = np.cumsum(starts_user | np.append(True, times[1:] != times[:-1])) - 1
    is_first_moment = np.isin(moments[rows], moments[starts_user])

    distinct, firsts, counts = np.unique(users[rows], return_index=True, return_counts=True)
    # A share that is not whole rounds up for some users and down for others. Users with few ratings are then
    # tested too, and the parts come out at their fractions.
    rounding = (mix(distinct) >> np.uint64(44)) / 2**20
    from_end = np.repeat(firsts + counts - 1, counts) - np.arange(len(rows))
    parts = np.zeros(len(rows), np.int8)
    for share in (fractions[1] + fractions[2], fractions[2]):
        held_out = np.minimum(np.floor(np.round(counts * share, 9) + rounding), counts - is_first_moment[firsts])
        parts += from_end < np.repeat(held_out, counts)

    splits = np.zeros(len(order), np.int8)
    splits[order[rows]] = parts
    if whole_baskets:
        baskets, starts, sizes = np.unique(moments[rows], return_index=True, return_counts=True)
        by_moment = np.zeros(moments[-1] + 1, np.int8)
        by_moment[baskets] = np.where(is_first_moment[starts], TRAIN, parts[starts + sizes // 2])
        offsets = len(SPLITS) * np.cumsum(starts_user)  # so that the running maximum starts again with each user
        splits[order] = np.maximum.accumulate(offsets + by_moment[moments]) - offsets
    return splits
