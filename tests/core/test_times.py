"""Files and frames have one parser of times, which holds a whole column to one form."""

import numpy as np
import pandas as pd
import pytest

from osdl.core.errors import OsdlError
from osdl.core.tables.scale import ReadWarning
from osdl.core.tables.times import has_clock, seconds_and_form, seconds_of, stray_times
from osdl.data.readers import read_ratings

MOMENTS = pd.Series(pd.to_datetime(["2023-11-08 07:30", "2023-03-01 00:05", "2024-01-31 12:00", "2023-06-23 23:59"]))
SECONDS = (MOMENTS - pd.Timestamp(0)).dt.total_seconds().to_numpy()


@pytest.fixture(params=["frame", "file"])
def read(request, tmp_path):
    def from_file(cells):
        pd.DataFrame({"user": range(len(cells)), "item": 1, "rating": 3, "time": cells}).to_csv(tmp_path / "r.csv")
        times = read_ratings(tmp_path / "r.csv", times=True)["time"]
        return (times - pd.Timestamp(0)).dt.total_seconds().to_numpy()

    return from_file if request.param == "file" else lambda cells: seconds_of(pd.Series(cells), "the log")


@pytest.mark.parametrize(
    ("form", "hours_ahead"),
    [
        ("%Y-%m-%d %H:%M:%S UTC", 0),
        ("%Y-%m-%dT%H:%M:%S.000-03:30", -3.5),
        ("%Y-%m-%d %H:%M:%S+02", 2),
        ("%Y-%m-%d %H:%M:%S +0100 CET", 1),
        ("%Y-%m-%dT%H:%M+09:00[Asia/Tokyo]", 9),
        ("%a %b %d %Y %H:%M:%S GMT+0100", 1),
        ("%a %b %d %Y %H:%M:%S GMT-0500 (Eastern Standard Time)", -5),
        ("%a %b %d %H:%M:%S +0000 %Y", 0),
        ("%a, %d %b %Y %H:%M:%S PST", -8),
        ("%Y/%m/%d %I:%M:%S %p GMT+5:30", 5.5),
        ("%B %d, %Y at %I:%M%p UTC-8", -8),
        ("[%d/%b/%Y:%H:%M:%S -0700]", -7),
        ("%d-%b-%y %I.%M.%S.000000 %p", 0),
        ("%d. %m. %Y %H:%M", 0),
        ("%d.%m.%Y %H.%M", 0),
        ("%a %d/%m/%Y %H:%M", 0),
        ("%H:%M %d/%m/%y", 0),
        ("%m-%d-%Y %I:%M %p", 0),
        ("%Y年%m月%d日 %H:%M", 0),
        ("%Y%m%dT%H%M%SZ", 0),
        ("%Y%m%d%H%M", 0),
    ],
)
def test_every_form_gives_the_same_moments(read, form, hours_ahead):
    cells = [each.strftime(form) for each in MOMENTS + pd.Timedelta(hours=hours_ahead)]
    np.testing.assert_array_equal(read([*cells, None]), [*SECONDS, np.nan])


@pytest.mark.parametrize("kind", [str, int, float])
@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%m%d%Y"])
def test_digits_alone_may_be_dates(read, form, kind):
    np.testing.assert_array_equal(read([kind(each) for each in MOMENTS.dt.strftime(form)]), SECONDS // 86400 * 86400)


def test_numbers_are_read_in_any_unit_and_counts_stay_as_they_are(read):
    np.testing.assert_array_equal(read(SECONDS * [1, 1e3, 1e6, 1e9]), SECONDS)
    np.testing.assert_array_equal(read(SECONDS / 86400 + 25569), SECONDS)
    assert read([3, 1, 45000]).tolist() == [3, 1, 45000]
    assert has_clock(np.append(SECONDS, [0, np.nan])) and not has_clock(np.arange(9.0)) and not has_clock(np.empty(0))


@pytest.mark.parametrize("limit", [10**11, 10**14, 10**17])
def test_counts_keep_their_order_where_the_unit_of_a_moment_changes(read, limit):
    for counts in (limit + np.arange(-3, 3) * (limit // 10**11), np.arange(50) * (limit // 10)):
        assert (np.diff(read(counts)) > 0).all()


def test_a_comma_sets_off_thousands_unless_the_column_has_decimal_commas(read):
    assert read(["999", "1,000", "1,700,000,000"]).tolist() == [999, 1000, 1.7e9]
    assert read(["1", "1,125", "1,25"]).tolist() == [1, 1.125, 1.25]


def test_typed_columns_are_read():
    zoned = MOMENTS.dt.tz_localize("UTC").dt.tz_convert("+09:00")
    for column in (MOMENTS, zoned, zoned.astype(object), zoned.astype("category")):
        np.testing.assert_array_equal(seconds_of(column.reindex(range(5)), "the log"), [*SECONDS, np.nan])
    arrow = zoned.convert_dtypes(dtype_backend="pyarrow").reindex(range(5))
    np.testing.assert_array_equal(seconds_of(arrow, "the log"), [*SECONDS, np.nan])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "03/04/2024"], "01/02/2024.*the day or the month"),
        (["13/02/2024", "02/13/2024"], "13/02/2024.*the day or the month"),
        ([f"23-11-{day:02}" for day in range(1, 20)], "23-11-01.*the year"),
        (["2024-02-28", "2024-02-30"], "2024-02-30.*cannot be read"),
        ([20240131, 20240201, 20241301], "20241301.*cannot be read"),
        (["2024-01-31 12:00 IST"], "IST.*cannot be read"),
    ],
)
def test_a_cell_in_doubt_is_named(read, cells, message):
    with pytest.raises(OsdlError, match=message):
        read(cells)


def test_rounded_times_are_noted(read):
    with pytest.warns(ReadWarning, match="rounded"):
        read(["1.70E+12", "1.68E+12"] * 6)


def test_later_rows_are_held_to_the_form_of_the_first():
    form = seconds_and_form(pd.Series(["01/31/2024"]), "the log")[1]
    assert seconds_and_form(pd.Series(["01/02/2024"]), "history", form)[0] == pd.Timestamp("2024-01-02").timestamp()
    with pytest.raises(OsdlError, match=r"Row 1 of history.*cannot start with the month"):
        seconds_and_form(pd.Series(["01/02/2024", "13/02/2024"]), "history", form)


def days(*runs):
    """Seconds for runs of (first date, rows, days between rows)."""
    return np.concatenate([pd.Timestamp(x).timestamp() + 86_400 * step * np.arange(rows) for x, rows, step in runs])


@pytest.mark.parametrize(
    ("usual", "strays"),
    [
        (days(("2024-01-01", 30, 1)), days(("2099-01-01", 1, 0), ("1970-01-01", 6, 0))),
        (days(("1996-01-01", 800, 10)), days(("1970-01-01", 1, 0), ("2099-01-01", 2, 400))),
        (days(("2024-01-01", 500, 0.2)), days(("2027-01-01", 1, 0))),
        (days(("2019-01-01", 10, 1), ("2024-01-01", 80, 1)), []),  # two exports
        (days(("1997-01-01", 4, 1100), ("2010-01-01", 2000, 1)), []),  # a slow start
        (np.append(np.arange(50.0), [9e7, np.nan]), []),  # a counter
    ],
)
def test_stray_times_are_marked(usual, strays):
    assert stray_times(np.append(strays, usual)).tolist() == [True] * len(strays) + [False] * len(usual)


def test_a_frames_stray_times_and_zero_dates_are_noted():
    column = pd.Series([*(f"2024-03-{day}" for day in range(10, 30)), "2099-01-01", "0000-00-00"])
    with pytest.warns(ReadWarning, match="zero dates"), pytest.warns(ReadWarning, match="such as 2099-01-01"):
        assert np.isnan(seconds_of(column, "the log")).tolist() == [False] * 21 + [True]
