"""Features keep their meaning through later rows, filters, files and forgetting."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest

import osdl

pytestmark = pytest.mark.filterwarnings("error::osdl.FallbackWarning", "error::osdl.ReadWarning")
ITEMS = list("abcd")


@cache
def _fitted():
    log = pd.DataFrame([(user, ITEMS[(user + step) % 4]) for user in range(20) for step in range(2)])
    return osdl.fit(log.set_axis(["user", "item"], axis=1))


def shop(**columns):
    return copy.copy(_fitted()).add_items(pd.DataFrame({"item": ITEMS, **columns}))


def reloaded(model, folder):
    model.save(folder / "model.npz")
    return osdl.load(folder / "model.npz")


def allowed(model, **where):
    return "".join(sorted(model.recommend(0, 9, repeats=True, where=where)["item"]))


SPELLINGS = [(True, False), (1, 0), ("1", "0"), ("yes", "No"), ("TRUE", "FALSE"), ("t", "f")]


@pytest.mark.parametrize("first", SPELLINGS)
def test_truth_values_mean_the_same_however_they_and_their_column_are_spelt(first):
    for later, name in zip(
        SPELLINGS, ["in_stock", "In_Stock", "in stock", "inStock", "IN-STOCK", "in_stock"], strict=True
    ):
        model = shop(in_stock=[first[0], first[0], first[1], first[1]])
        model.add_items(pd.DataFrame({"item": ["c", "a"], name: later}))
        assert model.facts_[["column", "filled", "features"]].to_numpy().tolist() == [["in_stock", 4, 2]]
        for yes, no in (first, later):
            assert (allowed(model, in_stock=yes), allowed(model, **{name: no})) == ("bc", "ad")


def test_country_codes_are_no_truth_values_and_signs_tell_columns_apart():
    model = shop(**{"country": ["NO", "F", "DE", "N"], "C#": 1}).add_items(pd.DataFrame({"item": ["a"], "C++": 1}))
    assert allowed(model, country="no") == "a"
    assert model.facts_["column"].tolist() == ["country", "C#", "C++"]


@pytest.mark.parametrize(
    ("first", "later", "condition"),
    [
        (["0,5", "2", "3", "4"], "1,250", {"min": 1.2, "max": 1.3}),
        (["25/01/2024"] * 4, "01/02/2024", "2024-02-01"),
        (["x|y", "x", "y", "z"], "salt, pepper", "salt, pepper"),
    ],
)
def test_a_later_row_is_read_as_the_first_rows_were(first, later, condition, tmp_path):
    model = reloaded(shop(x=first), tmp_path).add_items(pd.DataFrame({"item": ["d"], "x": [later]}))
    assert allowed(model, x=condition) == "d"


def test_a_later_object_replaces_the_earlier_one():
    model = shop(info=[{"maker": "Cato", "size": "S"}] * 4)
    model.add_items(pd.DataFrame({"item": ["d"], "Info": [{"Maker": "Dunn"}]}))
    assert (allowed(model, **{"info.maker": "Dunn"}), allowed(model, **{"info.size": "S"})) == ("d", "abc")


@pytest.mark.parametrize(
    "prices",
    [
        np.array([1.1, 4.99, 5.01, 9.99]),
        np.array([1.1, 4.99, 5.01, 9.99], np.float32),
        np.array([1.1, 4.99, 5.01, 9.99], np.float32).astype(float),
        pd.array([1.1, 4.99, 5.01, 9.99], "Float32"),
        pd.array([1.1, 4.99, 5.01, 9.99], "float32[pyarrow]"),
    ],
)
def test_limits_are_included_at_any_precision(prices):
    model = shop(price=prices)
    for number in (float, np.float32, str):
        low, high = number(4.99), number(5.01)
        assert allowed(model, price={"min": low, "max": high}) == allowed(model, price=[low, high]) == "bc"
    assert allowed(model, price={"min": 4.9900001}) == "cd"


def test_a_filter_may_be_written_as_the_cells_were():
    model = shop(
        price=["5,00 €", "1.200,00 €", "7,00 €", "8,00 €"],
        added=["25/01/2024 10:30", "01/02/2024 09:00", "26/01/2024 00:00", "27/01/2024 00:00"],
        tags=["red, wool", "wool, blue", "red", "blue"],
        day=[20240125, 20240201, 20240126, 20240127],
    )
    assert allowed(model, price="1.200,00 €") == allowed(model, added="01/02/2024") == "b"
    assert allowed(model, tags="wool, blue") == allowed(model, day={"min": "2024-02"}) == "b"


@pytest.mark.parametrize("kind", ["category", "tags", "text"])
def test_all_spellings_of_a_label_share_one_cap(kind):
    model = copy.copy(_fitted()).add_items(
        pd.DataFrame({"item": ["a", "b"], "brand": ["NIKE", "Nike"]}), f"brand={kind}"
    )
    model.add_items(pd.DataFrame({"item": ["c", "d"], "brand": ["Ｎike", "Puma"]}))
    listed = set(model.recommend(0, 4, repeats=True, at_most={"Brand": 1})["item"])
    assert len(listed) == 2 and "d" in listed


@pytest.mark.parametrize("others", [1, 3, 19])
def test_forgetting_leaves_no_number_date_or_embedding_of_a_user(others, tmp_path):
    income, born, taste = 98765.4321, pd.Timestamp("1931-07-09 01:02:03"), np.array([0.123456, 0.654321], np.float32)
    users = pd.DataFrame({"user": range(others + 1), "income": [income, *range(100, 100 + others)]})
    users["born"] = [born, *pd.date_range("1980", periods=others)]
    users["taste"] = [taste, *[None] * others]
    secrets = [np.float64(income).tobytes(), np.float64(born.timestamp()).tobytes(), taste.tobytes()]
    model = reloaded(copy.copy(_fitted()).add_users(users), tmp_path)
    assert all(secret in (tmp_path / "model.npz").read_bytes() for secret in secrets)

    model = reloaded(model.forget(0), tmp_path)
    assert not any(secret in (tmp_path / "model.npz").read_bytes() for secret in secrets)
    knots = np.load(tmp_path / "model.npz")["user_facts.encoder0.own_knots"]
    assert (np.diff(knots) > 0).all() and knots.max() < 101 + others
    model.add_users(users.tail(1).assign(user=99))
    pd.testing.assert_series_equal(*(model.recommend(99, 4)["item"] for model in (model, reloaded(model, tmp_path))))
