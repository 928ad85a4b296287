"""What recent activity adds to a list: more candidates, and ranking features for a last reranker."""

from collections.abc import Sequence

import numpy as np

from osdl.core.rows import Rows, starts_from
from osdl.ranking.kernels.activity import FIRST_COUNT, FIRST_HOUR, LAST_HOUR, LAST_SERIAL
from osdl.ranking.live.activity import HALF_LIFE_HOURS, Activity
from osdl.ranking.sparse import best_of, log_totals
from osdl.ranking.users import UserBatch

# The followers of so many of a user's latest items count, each half as much as the next.
_LATEST_ITEMS = 3
_FOLLOWER_HALF_LIVES = np.array([6.0, 720.0])
_MOST_FOLLOWERS = 30
# A surge is a count above chance by this many standard errors, and by more than one visitor.
_SURGE_DOUBT, _SURGE_SHRINKAGE = 2, 20
# Longer times, in hours and in events, all count alike.
_LONGEST, _MOST_SINCE = HALF_LIFE_HOURS[-1], 10_000

FEATURES = (
    *("relevance", "usual", "usual_if_new", "is_new_item", "learned_count", "history_size", "absence"),
    *("idleness", "age", "events_since", "is_latest", "came_in_absence"),
    *(f"count_{hours:g}h" for hours in HALF_LIFE_HOURS),
    *(f"total_{hours:g}h" for hours in HALF_LIFE_HOURS[1:6:2]),
    *(f"follows_{hours:g}h{when}" for hours in _FOLLOWER_HALF_LIVES for when in ("", "_if_present")),
)


class LiveBatch:
    """Recent activity as some users meet it.

    `activities` has one for all of them or, in a replay of the past, for each user the one of their own moment.
    """

    def __init__(self, users: UserBatch, activities: Sequence[Activity]) -> None:
        self.users, self._activities = users, activities
        pairs = users.pairs
        ages = pairs.spread(users.last_times) - users.times
        latest = best_of(pairs, np.where(users.liked, -ages, -np.inf), _LATEST_ITEMS)
        latest = Rows(latest.starts, pairs.items[latest.items], users.liked[latest.items] * 0.5 ** latest.positions())
        parts = [each.followers_of(items) for each, items in zip(activities, self._split(latest), strict=True)]
        items, hours = map(np.concatenate, zip(*parts, strict=True))
        is_link = (items >= 0) & (latest.values[:, None] > 0)
        sources = np.nonzero(is_link)[0]
        keys = (latest.users().astype(np.int64)[sources] << 32) + items[is_link]
        self._keys, which = np.unique(keys, return_inverse=True)
        weights = latest.values[sources] * np.exp2(-np.clip(hours[is_link] / _FOLLOWER_HALF_LIVES[:, None], 0, 60))
        self._follows = np.array([np.bincount(which, each, len(self._keys) + 1) for each in weights])

    def _split(self, rows: Rows) -> list[np.ndarray]:
        return [rows.items] if len(self._activities) == 1 else np.split(rows.items, rows.starts[1:-1])

    def _each_user(self, values: Sequence[object]) -> np.ndarray:
        """From a value for each activity."""
        return np.array(values).repeat(len(self.users) // len(values), axis=0)

    def candidates(self) -> Rows:
        """For each user, in rising order: the trending items, and those that lately followed the user's latest."""
        count = len(self.users)
        followers = Rows(self._keys.searchsorted(np.arange(count + 1) << 32), self._keys, self._follows[:, :-1].sum(0))
        keys = [self._keys[best_of(followers, followers.values, _MOST_FOLLOWERS).items]]
        for user in range(count):
            keys.append((user << 32) + self._activities[user % len(self._activities)].trending)
        distinct = np.unique(np.concatenate(keys))
        starts = starts_from(np.bincount(distinct >> 32, minlength=count))
        return Rows(starts, distinct.astype(np.int32), np.zeros(len(distinct), np.float32))

    def features(self, rows: Rows, scores: np.ndarray) -> np.ndarray:
        """Candidates × `FEATURES`. `scores` are those of the usual reranker.

        The first feature is the usual chance plus the share of a surge. So an item that many visitors suddenly choose
        is listed even if the model's log had no such thing to learn from.
        """
        users, each = self.users, rows.spread
        parts = [own.rows_of(items) for own, items in zip(self._activities, self._split(rows), strict=True)]
        table, overall = np.concatenate([part[:-1] for part in parts]), self._each_user([part[-1] for part in parts])
        latest, hour, clock, serial = self._each_user(
            [(x.latest, x.hour, x.clock, x.serial) for x in self._activities]
        ).T
        counts, totals = _counts_now(table, each(clock)), each(_counts_now(overall, clock))
        is_counted = table[:, LAST_SERIAL] > 0
        idle, age = (np.where(is_counted, each(clock) - table[:, x], _LONGEST) for x in (LAST_HOUR, FIRST_HOUR))
        since = np.where(is_counted, each(serial) - table[:, LAST_SERIAL], _MOST_SINCE).clip(0, _MOST_SINCE)
        expected = totals[:, :-1] * (counts[:, -1:] / (totals[:, -1:] + 1e-9))
        excess = np.maximum(counts[:, :-1] - expected - _SURGE_DOUBT * np.sqrt(expected) - 1, 0)
        surge = np.mean(excess / (totals[:, :-1] + _SURGE_SHRINKAGE), axis=1)

        usual = np.maximum(scores - each(log_totals(rows, scores)), -50)
        absence = np.maximum(latest - users.last_times, 0) / hour
        absence = np.where(users.pairs.counts > 0, np.minimum(absence, _LONGEST), _LONGEST)

        positions = self._keys.searchsorted(keys := rows.keys())
        follows = np.log1p(2 * self._follows[:, np.where(np.append(self._keys, -1)[positions] == keys, positions, -1)])
        learned = users.item_counts[rows.items]
        columns = [
            *(np.log(np.exp(usual) + surge), usual, usual * each(users.newness), learned == 0, np.log1p(learned)),
            *(each(np.log1p(users.pairs.counts)), each(np.log1p(absence))),
            *(np.log(np.minimum(x, _LONGEST) + 0.05) for x in (idle, age)),
            *(np.log1p(since), 1 / (1 + since), age < each(absence)),
            *np.log(counts + 0.2).T,
            *np.log1p(totals[:, 1:6:2]).T,
            *(own * factor for own in follows for factor in (1, each(1 / (1 + absence)))),
        ]
        return np.array(columns, np.float32).T


def _counts_now(rows: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Rows × half-lives."""
    halvings = ((clock - rows[:, LAST_HOUR])[:, None] / HALF_LIFE_HOURS).astype(np.float32)
    return rows[:, FIRST_COUNT:].astype(np.float32) * np.exp2(-halvings.clip(0, 60))
