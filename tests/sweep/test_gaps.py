"""The sums from which a sweep compares its leaders."""

import numpy as np
import pytest

from osdl.core.rows import Rows
from osdl.metrics.bootstrap import paired_differences
from osdl.sweep.worker.gaps import ErrorSums


@pytest.mark.parametrize("metric", ["rmse", "mae"])
def test_groups_of_many_users_give_the_same_gaps_as_the_users_do(metric):
    random = np.random.default_rng(0)
    users = np.sort(random.integers(9000, size=20_000))  # some have no test rating
    test = Rows.from_entries(users, np.arange(len(users), dtype=np.int32), np.zeros(len(users), np.float32), 9000)
    first = random.normal(size=test.size)
    predictions = {"first": first, "second": first + random.normal(0, 0.3, 9000)[users]}
    sums, order = ErrorSums(test, metric, 0), random.permutation(9000)
    shuffled = Rows(test.starts, test.items, predictions["second"]).take(order).values
    kept = {"first": sums.of(first), "second": sums.of(shuffled, order)}
    assert len(kept["first"]) == 2000 and kept["second"] == pytest.approx(sums.of(predictions["second"]))

    gap, low, high = sums.gaps_to_first(kept)["second"]
    exact, *ends = paired_differences(users, predictions, "first", metric)["second"]
    assert gap == pytest.approx(exact) and low > 0
    assert [low, high] == pytest.approx(ends, abs=0.1 * (high - low))
