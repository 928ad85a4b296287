"""Recent activity, against a plain twin."""

import numpy as np
import pytest

from osdl.core.layers import KeyedTable
from osdl.ranking.kernels.activity import DAY_HOURS, FIRST_COUNT, FOLLOWERS, LAST_HOUR, MOST_SEEN, PREDECESSORS
from osdl.ranking.live.activity import HALF_LIFE_HOURS, Activity, Stream

ITEMS = 40


def twin(stream):
    """Each item's counts at the last hour, and its followers, the latest first."""
    counts, followers, days = np.zeros((ITEMS, len(HALF_LIFE_HOURS))), [[] for _ in range(ITEMS)], {}
    for visitor, item, hour in zip(stream.visitors, stream.items, stream.times, strict=True):
        if visitor not in days or hour - days[visitor][0] > DAY_HOURS:
            days[visitor] = hour, []
        seen = days[visitor][1]
        if item not in seen and len(seen) < MOST_SEEN:
            for before in seen[-PREDECESSORS:]:
                followers[before].insert(0, item)
            seen.append(item)
            counts[item] += 0.5 ** ((stream.times[-1] - hour) / HALF_LIFE_HOURS)
    return counts, [each[:FOLLOWERS] for each in followers]


@pytest.mark.parametrize("batches", [1, 7, 200])
def test_counts_and_followers_equal_the_twins_in_any_batches(batches):
    random, size = np.random.default_rng(batches), 2000
    visitors, items = np.minimum(random.geometric(0.2, size), 30), random.integers(ITEMS, size=size)
    stream = Stream(visitors, items, np.sort(random.uniform(0, 100, size)), np.ones(size, np.float32))
    activity = Activity(hour=1, longest_pause=100, latest=0)
    for events in np.array_split(np.arange(size), batches):
        activity = activity.with_events(stream.take(events))
    counts, followers = twin(stream)
    rows = activity.rows_of(np.arange(ITEMS))
    faded = rows[:, FIRST_COUNT:] * 0.5 ** ((activity.clock - rows[:, [LAST_HOUR]]) / HALF_LIFE_HOURS)
    np.testing.assert_allclose(faded, np.vstack([counts, counts.sum(axis=0)]), atol=1e-9)
    assert [list(row[row >= 0]) for row in activity.followers_of(np.arange(ITEMS))[0]] == followers
    assert set(counts.argmax(axis=0)) <= set(activity.trending)


def test_a_keyed_table_reads_as_a_dict_and_leaves_its_older_states_alone():
    random, table, plain, states = np.random.default_rng(0), KeyedTable(2), np.zeros((5000, 2)), []
    for _ in range(300):
        keys = np.unique(random.integers(5000, size=random.choice([1, 10, 400], p=[0.6, 0.35, 0.05])))
        plain[keys] = random.random((len(keys), 2))
        table = table.with_rows(keys, plain[keys])
        states.append((table, plain.copy()))
    for table, plain in states[::20]:
        np.testing.assert_array_equal(table.take(np.arange(5000)), plain)
        assert len(table.layers) <= 4
