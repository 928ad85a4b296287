"""Only the ratings of a wide table are read as ratings, or the reader says what it doubts."""

import numpy as np
import pandas as pd
import pytest

FILMS = ["Up", "Heat", "Big Fish", "Mean Girls", "Total Recall", "Alien", "Jaws"]


def table(users=14, top=5, seed=0, items=FILMS):
    rng = np.random.default_rng(seed)
    values = rng.integers(1, top + 1, (users, len(items))).astype(float)
    values[rng.random(values.shape) < 0.2] = np.nan
    return pd.DataFrame(values, pd.Index([f"p{x}" for x in range(users)], name="Name"), items)


def right(frame):
    return sorted((str(user), str(item), value) for (user, item), value in frame.stack().dropna().items())


def with_rows(frame, at_top=False, **rows):
    extra = pd.DataFrame(rows, frame.columns).T
    return pd.concat([extra, frame] if at_top else [frame, extra]).rename_axis("Name")


@pytest.mark.parametrize("users", [14, 300])
@pytest.mark.parametrize(
    ("name", "how"), [("All", "mean"), ("Grand Total", "sum"), ("Overall", "mean"), ("Razem", "mean"), ("Все", "sum")]
)
def test_the_margins_of_a_pivot_table_are_left_out(outcome, users, name, how):
    frame = table(users)
    long = frame.rename_axis(columns="film").stack().dropna().reset_index(name="stars")
    pivot = long.pivot_table("stars", "Name", "film", how, margins=True, margins_name=name)
    for source in (pivot, pivot.to_csv(), pivot.round(2).to_csv(sep=";", decimal=",")):
        rows, said = outcome(source)
        assert rows == right(frame) and f"'{name}' sum up the others, and were left out" in said


COLUMNS = {
    "Avg. score": lambda frame: frame.mean(axis=1).round(1),
    "Row total": lambda frame: frame.sum(axis=1),
    "Keskiarvo": lambda frame: frame.mean(axis=1),
    "Hajonta": lambda frame: frame.std(axis=1),
    "Median": lambda frame: frame.median(axis=1),
    "n": lambda frame: frame.count(axis=1),
    "Ikä": lambda frame: 18 + np.arange(len(frame)) % 13,
    "Born": lambda frame: 1970 + np.arange(len(frame)) % 9,
    "Smoker": lambda frame: np.arange(len(frame)) % 2,
    "Gender": lambda frame: 1 + np.arange(len(frame)) % 2,
}


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize(("top", "place"), [(5, 1), (10, 7)])
def test_a_column_that_holds_no_ratings_can_be_left_out(advised, name, top, place):
    frame = table(top=top)
    (extended := frame.copy()).insert(place, name, COLUMNS[name](frame))
    quoted = name if name.isascii() and " " not in name else f"'{name}'"
    assert advised(extended.to_csv(), f"--drop-column {quoted}") == right(frame)


ROWS = {
    "Mittelwert": lambda frame: frame.mean().round(2),
    "Snitt": lambda frame: frame.mean().round(1),
    "Sum": lambda frame: frame.sum(),
    "StdDev": lambda frame: frame.std(),
    "count": lambda frame: frame.count(),
    "Released": lambda frame: 1990 + np.arange(7),
    "Minutes": lambda frame: 90 + 7 * np.arange(7),
}


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize(("users", "at_top"), [(14, True), (14, False), (400, False)])
def test_a_row_that_holds_no_ratings_can_be_left_out(advised, name, users, at_top):
    frame = table(users)
    content = with_rows(frame, at_top, **{name: ROWS[name](frame)}).to_csv()
    assert advised(content, f"--drop-row {name}") == right(frame)


def test_several_summaries_are_named_together(advised):
    frame = table()
    extended = with_rows(frame, Mean=frame.mean(), SD=frame.std()).assign(Age=range(20, 36), Sum=frame.sum(axis=1))
    advice = ("--drop-column Age --drop-column Sum", "--drop-row Mean --drop-row SD")
    assert advised(extended.to_csv(), *advice) == right(frame)


def test_what_describe_adds_is_named_in_full(advised):
    frame = table()
    names = ["count", "mean", "std", "min", "25%", "50%", "75%", "max"]
    advice = " ".join(f"--drop-row {name}" for name in names)
    assert advised(pd.concat([frame, frame.describe()]).to_csv(), advice) == right(frame)


def test_a_row_of_years_over_the_header(outcome):
    assert outcome("Year,1,2,3,4,5,6,7\n" + table().to_csv())[0] == right(table())


def test_a_last_row_with_no_id_can_be_left_out(advised):
    assert advised(table().to_csv() + ",3,3,3,3,3,3,3\n", "--drop-row ''") == right(table())


def test_a_user_called_total_can_be_confirmed(advised):
    frame = table().rename(index={"p13": "Total"})
    assert advised(frame.to_csv(), "--layout wide") == right(frame)


@pytest.mark.parametrize("top", [5, 7, 10, 100])
@pytest.mark.parametrize("users", [3, 8, 40])
def test_plain_tables_are_read_in_silence(outcome, top, users):
    for seed in range(5):
        frame = table(users, top, seed).rename(index={"p1": "Max"})
        assert outcome(frame.to_csv()) == (right(frame), "")


@pytest.mark.parametrize("items", [FILMS, FILMS[:3], [11, 12, 15, 40, 41], [3, 1, 2], [5, 1, 4, 2, 3]])
def test_ids_are_found_wherever_they_are_named(outcome, items):
    frame = table(items=items).set_axis(pd.Index(range(1, 15), name="userId"))
    named = table(items=items)
    assert outcome(frame.reset_index().to_csv()) == (right(frame), "")
    assert outcome(named.assign(Name=named.index).to_csv(index=False)) == (right(named), "")
    assert outcome(frame.assign(user=frame.index).to_csv(index=False))[0] == right(frame)


def test_pandas_writes_two_levels_of_columns(outcome):
    frame = table(items=[10, 20, 30, 40]).rename_axis(index="userId", columns="movieId")
    assert outcome(pd.concat({"rating": frame}, axis=1).to_csv()) == (right(frame), "")


@pytest.mark.parametrize("ids", [[*range(1, 14), 13], [9, 2, 14, 5, 1, 13, 7, 3, 12, 4, 8, 11, 6, 10]])
@pytest.mark.parametrize("top", [5, 10])
def test_ids_under_an_unknown_name_are_not_taken_for_ratings(outcome, ids, top):
    content = table(top=top).set_axis(pd.Index(ids, name="Dommer")).to_csv()
    rows = outcome(content)[0]
    assert {user for user, _, _ in rows} == set(map(str, ids)) and {item for _, item, _ in rows} == set(FILMS)


def test_a_few_ids_under_an_unknown_name_are_in_doubt(advised):
    frame = table(4, 10).set_axis(pd.Index([3, 1, 4, 2], name="Dommer"))
    assert advised(frame.to_csv(), "--id-column") == right(frame)


@pytest.mark.parametrize("corner", ["movieId", "Filme", "Title", "product_name"])
@pytest.mark.parametrize("users", [3, 14])
def test_a_row_for_each_item(advised, outcome, corner, users):
    frame = table(users)
    content = frame.T.rename_axis(corner).to_csv()
    assert advised(content, f"--layout wide --item-column {corner}") == right(frame)
    assert f"--item-column {corner}" in outcome(content, layout="wide")[1]


@pytest.mark.parametrize("items", [3, 4])
@pytest.mark.parametrize("users", [6, 15, 80])
def test_a_few_items_with_no_names_are_not_taken_for_a_long_table(advised, items, users):
    values = np.random.default_rng(users).integers(1, 6, (users, items))
    frame = pd.DataFrame(values, range(1, users + 1), range(1, items + 1))
    assert advised(frame.to_csv(index=False, header=False), "--layout wide") == right(frame)


@pytest.mark.parametrize(
    "header",
    [
        "Respondent ID,Collector ID,Start Date,Email Address,How good?,,,,,,\n,,,," + ",".join(FILMS),
        "ResponseId,Survey ID,StartDate,Email,"
        + ",".join(FILMS)
        + "\nResponse ID,Survey,Start,Email,"
        + ",".join(f"Rate {x}" for x in FILMS),
    ],
)
def test_a_survey_with_two_header_rows(outcome, header):
    frame = table().set_axis([f"R_{x}" for x in range(14)])
    body = pd.concat([pd.DataFrame({"a": 5500123, "b": "2024-03-01 10:00", "c": ""}, frame.index), frame], axis=1)
    rows, said = outcome(f"{header}\n{body.to_csv(header=False)}")
    assert rows == right(frame) and "holds ids, and was left out" in said


def test_columns_of_text_can_be_left_out(advised):
    frame = table().set_axis(range(1, 15))
    assert advised(frame.assign(Town=["Oslo", "Rome"] * 7).to_csv(index=False), "--drop-column Town") == right(frame)


def random_table(rng):
    """A wide table as text, and its ratings."""
    users, items = rng.choice([2, 3, 4, 6, 12, 30]), rng.choice([3, 4, 5, 6, 10, 25])
    levels = [range(1, 6), range(1, 11), range(101), np.arange(1, 11) / 2, range(-3, 4)][rng.integers(5)]
    values = rng.choice(levels, (users, items)).astype(float)
    gaps = rng.random(values.shape) < rng.choice([0, 0.2, 0.5])
    gaps[np.arange(users), rng.integers(items, size=users)] = False
    values[gaps] = np.nan

    def labels(count, word):
        named = [range(count), range(1, count + 1), rng.permutation(count) + 1, rng.choice(500, count, replace=False)]
        return [*named, [f"{word}{x}" for x in range(count)], None, None][rng.integers(7)]

    ids, names = labels(users, "p"), labels(items, "q")
    frame = pd.DataFrame(
        values, range(1, users + 1) if ids is None else ids, range(1, items + 1) if names is None else names
    )
    frame.index.name = rng.choice(["", "", "user", "Judge"])
    text = frame.to_csv(index=ids is not None, header=names is not None, sep=rng.choice([*",;\t"]), float_format="%g")
    return text, right(frame), {"layout": "wide", "header": names is not None, "id_column": ids is not None}


def test_no_random_table_is_misread_in_silence(outcome):
    rng, read_right = np.random.default_rng(0), 0
    for _ in range(400):
        text, expected, options = random_table(rng)
        rows, said = outcome(text)
        read_right += rows == expected
        if rows != expected:
            assert rows is None or any(flag in said for flag in ("header", "id-column", "--layout wide")), text
            assert outcome(text, scale=(-3, 100), **options)[0] == expected, text
    assert read_right > 240
