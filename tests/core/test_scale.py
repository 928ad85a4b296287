import numpy as np
import pytest

from osdl.core.tables.scale import Tally, far_outside

STARS = np.tile([1.0, 2, 3, 4, 5], 20)
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("mark", [99, -99, 55, 999])
def test_a_stray_value_is_found(mark):
    reason = Tally(np.append(STARS, mark)).stray().reason
    assert reason == f"the rating {mark} (found 1 time) is far outside the others, which run from 1 to 5"


@pytest.mark.parametrize(
    ("extra", "value"), [([-1], -1), ([-9] * 5, -9), ([0] * 90, 0), ([9] * 4, 9), (range(1990, 2010), 1990)]
)
def test_a_likely_mark_is_noted(extra, value):
    ratings = np.append(STARS, extra)
    assert [each.value for each in Tally(ratings).doubts()] == [value]


@pytest.mark.parametrize(
    "levels",
    [[-1, 1], [-1, 0, 1], [0, 0, 0, 1], range(-2, 3), range(6), range(101), [0, 25, 50, 75, 100], [1, 2, 3, 5, 8]],
)
def test_real_scales_pass_in_silence(levels):
    tally = Tally(RNG.choice(np.array(levels, float), 500))
    assert tally.stray() is None and tally.doubts() == []


def test_continuous_ratings_are_tallied_in_parts():
    ratings, tally = RNG.uniform(-10, 10, 5000), Tally()
    assert Tally(ratings).stray() is None and Tally(ratings).doubts() == []
    for part in (ratings, np.zeros(3000), np.array([np.nan, 99])):
        tally.add(part)
    assert (tally.total, tally.stray().value, tally.doubts()[0].value) == (8001, 99, 0)


def test_a_seen_scale_has_some_room():
    ratings = np.array([0.5, 0, 6, 55, 10, -1, np.nan])
    assert ratings[far_outside(ratings, (1, 5))].tolist() == [55, 10, -1]
