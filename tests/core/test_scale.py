import numpy as np
import pytest

from osdl.core.errors import OsdlError
from osdl.core.tables.scale import Tally, check_ratings, far_outside

STARS = np.tile([1.0, 2, 3, 4, 5], 20)
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("mark", [99, -99, 55, 999])
def test_a_stray_value_is_refused_with_its_row(mark):
    with pytest.raises(OsdlError, match=rf"Row 101: the rating {mark} \(found 1 time\).* 1 to 5"):
        check_ratings(np.append(STARS, mark))


def test_a_given_scale_settles_doubts_and_bounds_the_ratings():
    assert check_ratings(np.append(STARS, [99, -1]), (-1, 100)) == []
    with pytest.raises(OsdlError, match="Row 5: the rating 5 is outside the scale 1 to 4"):
        check_ratings(STARS, (1, 4))


@pytest.mark.parametrize(
    ("extra", "value"), [([-1], -1), ([-9] * 5, -9), ([0] * 90, 0), ([9] * 4, 9), (range(1990, 2010), 1990)]
)
def test_a_likely_mark_is_noted(extra, value):
    ratings = np.append(STARS, extra)
    assert [each.value for each in Tally(ratings).doubts()] == [value]
    assert len(check_ratings(ratings)) == 1


@pytest.mark.parametrize(
    "levels",
    [[-1, 1], [-1, 0, 1], [0, 0, 0, 1], range(-2, 3), range(6), range(101), [0, 25, 50, 75, 100], [1, 2, 3, 5, 8]],
)
def test_real_scales_pass_in_silence(levels):
    assert check_ratings(RNG.choice(np.array(levels, float), 500)) == []


def test_continuous_ratings_are_tallied_in_parts():
    ratings, tally = RNG.uniform(-10, 10, 5000), Tally()
    assert check_ratings(ratings) == []
    for part in (ratings, np.zeros(3000), np.array([np.nan, 99])):
        tally.add(part)
    assert (tally.total, tally.stray().value, tally.doubts()[0].value) == (8001, 99, 0)


def test_a_seen_scale_has_some_room():
    ratings = np.array([0.5, 0, 6, 55, 10, -1, np.nan])
    assert ratings[far_outside(ratings, (1, 5))].tolist() == [55, 10, -1]
