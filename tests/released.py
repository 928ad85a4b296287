"""What is asked of a release when it is pinned, and of today's code when it is tested against those pins."""

import inspect
import pkgutil
import warnings

import numpy as np
import pandas as pd

import osdl

KNOWN_USERS = [0, 1, 2, 3, 4, 5]


def resolve(name):
    """`osdl.NAME`, where the name may have dots."""
    return pkgutil.resolve_name(f"osdl.{name}")


def keys_of(result, prefix=""):
    """A nested dictionary's keys, as paths."""
    keys = {prefix + key for key in result}
    for key, value in result.items():
        if isinstance(value, dict):
            keys |= keys_of(value, f"{prefix}{key}/")
    return keys


def routes_of(app):
    """Without the pages that the web framework adds about itself."""
    return {f"{method} {route.path}" for route in app.routes if route.include_in_schema for method in route.methods}


def plain_defaults(function):
    """Those that JSON can hold. None leaves the choice to the function, so it says nothing of the result."""
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if isinstance(each.default, str | int | float)}


def ranker_fits(ratings):
    """For each way to fit `OSDL(ranking=True)`, its frames. `ratings` has a `time`, and a `part` chosen at random."""
    timed = ratings[["user", "item", "rating", "time"]]
    untimed, held_out = timed.drop(columns="time"), ratings["part"] == "validation"
    is_late = timed["time"].rank(pct=True) > 0.88
    corrected = timed.head(40).assign(rating=1, time=lambda frame: frame["time"] + 1)
    return {
        "network": (untimed[~held_out], untimed[held_out]),
        "shifted": (timed[~is_late], timed[is_late]),
        "timed": (pd.concat([corrected, timed]), None),
    }


def chosen_model():
    return osdl.OSDL(osdl.Tree(3), 0.25, centering="bias", correction="S1_0", beta=2.6, ranking=True)


def answers_of(model):
    """A table for each kind of question, with ids as text."""
    history = pd.DataFrame(
        [("short", 7, 5), ("short", 30, 4), *(("long", item, 1 + item % 5) for item in range(0, 120, 6)), (1, 2, 5)],
        columns=["user", "item", "rating"],
    ).astype({"user": str})
    pairs = pd.DataFrame([(user, item) for user in KNOWN_USERS for item in (0, 9, 50, 140)], columns=["user", "item"])
    with warnings.catch_warnings(action="ignore", category=osdl.FallbackWarning):
        tables = {
            "predictions": model.predict_interval(pairs),
            "predictions from history": model.predict_interval(pairs.assign(user="long").head(4), history=history),
            "lists": model.recommend(range(20), 10),
            "lists of an unknown user": model.recommend("nobody", 10),
            "lists by rating": model.recommend(KNOWN_USERS, 10, rank_by="rating"),
            "lists from history": model.recommend(n=10, history=history),
            "lists of candidates": model.recommend(KNOWN_USERS, 10, candidates=range(5, 260, 9), exclude=[5, 14]),
            "lists of each user's candidates": model.recommend(n=3, candidates=pairs),
            "lists beyond the shortlist": model.recommend(0, 1000),
            "explanation": model.explain(0, 9),
            "explanation from history": model.explain("long", 9, history=history),
            "similar items": model.similar_items(3, 10),
        }
    return with_text_ids(tables)


def with_text_ids(tables):
    return {name: table.astype(dict.fromkeys({"user", "item"} & {*table}, str)) for name, table in tables.items()}


def as_json(tables):
    return {question: table.round(5).to_dict("list") for question, table in tables.items()}


def answers_of_logs(model):
    """Of a model of `logs.shop_log`, with the items' aisles and prices."""
    visit = pd.DataFrame({"user": 1000, "item": [0, 13, 26], "rating": 5, "quantity": 2, "action": "buy"})
    return {
        "lists": model.recommend(range(0, 300, 5), 10),
        "visit": model.recommend(history=visit),
        "rules": model.recommend(range(5), where={"price": {"max": 9}}, at_most={"aisle": 3}, novelty=0.3),
        "similar": model.similar_items(0),
    }


def answers_of_backlogs(model):
    """Of a model whose backlog has user 1000 and item 1000."""
    tables = {"lists": model.recommend([*model.users_[:20], 1000], 40), "explanation": model.explain(1000, 13)}
    if model.feedback_ == "ratings":
        pairs = pd.DataFrame({"user": model.users_[[0, 1, -1]]}).merge(pd.Series(model.items_, name="item"), "cross")
        tables["predictions"] = pd.DataFrame({"prediction": model.predict(pairs)})
    return tables


def shop_rows(model, rows, day):
    """Rows of (user, item, strength from 1 to 5), an hour apart, as ratings or as events of the kinds in `logs`."""
    table = pd.DataFrame(rows, columns=["user", "item", "rating"])
    table["time"] = pd.Timestamp(day) + pd.to_timedelta(table.index, unit="h")
    if model.feedback_ == "ratings":
        return table
    kinds = table["rating"].map({1: "hide", 2: "view", 3: "view", 4: "buy", 5: "buy"})
    return table.assign(action=kinds, quantity=np.where(table["rating"] == 5, 3, 1)).drop(columns="rating")


def shop_update(model):
    """Known users, a new user and a new item."""
    rows = [(0, 60, 5), (2, 8, 3), (3, 100, 1), (1001, 3, 4), (1001, 9, 5), (1001, 1001, 4), (4, 1001, 2)]
    return shop_rows(model, rows, "2024-07-20")


def answers_of_shop(model):
    """Of a model of `fixtures/released_shop.py`, with its item and user features."""
    visits = [(3000, 2, 3), (3000, 8, 5), (3000, 50, 1), (3000, 14, 4), (5, 4, 4), (3001, 270, 4)]
    history = shop_rows(model, visits, "2024-07-21")
    pairs = pd.DataFrame([(user, item) for user in KNOWN_USERS for item in (0, 9, 50, 270)], columns=["user", "item"])
    with warnings.catch_warnings(action="ignore", category=osdl.FallbackWarning):
        tables = {
            "lists": model.recommend([*range(40), 1000, 1001], 10),
            "lists from user features": model.recommend([2000, 2001], 10),
            "lists of an unknown user": model.recommend(9999, 10),
            "lists without repeats": model.recommend(KNOWN_USERS, 10, repeats=False),
            "lists with a filter": model.recommend(KNOWN_USERS, 10, where={"price": {"max": 9}, "tags": "red"}),
            "lists with a cap": model.recommend(KNOWN_USERS, 10, at_most={"aisle": 2}),
            "lists with novelty": model.recommend(KNOWN_USERS, 10, novelty=0.5),
            "lists of candidates": model.recommend(KNOWN_USERS, 10, candidates=range(6, 276, 9), exclude=[6, 15]),
            "lists of each user's candidates": model.recommend(n=3, candidates=pairs),
            "lists beyond the candidates": model.recommend(0, 1000),
            "visits": model.recommend(n=10, history=history),
            "explanation": model.explain(0, 6),
            "explanation of a visit": model.explain(3000, 20, history=history),
            "similar items": model.similar_items(3, 10),
            "similar items by features": model.similar_items(270, 10),
        }
        if model.feedback_ == "ratings":
            tables["predictions"] = model.predict_interval(pairs)
            tables["predictions of a visit"] = model.predict_interval(pairs.assign(user=3000)[:4], history=history)
            tables["lists by rating"] = model.recommend(KNOWN_USERS, 10, rank_by="rating")
    return with_text_ids(tables)


def answers_of_funnel(model):
    """Of a model of `demo-shop`."""
    users = model.users_[:20]
    tables = {
        "lists": model.recommend(users),
        "lists in a context": model.recommend(users, context={"device": "phone"}),
        "lists within a session": model.recommend(users, recent=[5, 40]),
        "related items": model.related_items([5, 40]),
        "re-ranking": model.rerank(users[0], range(1, 30)),
        "audience": model.recommend_users([5, 40], 20),
    }
    return with_text_ids(tables)


def answers_of_pickle(model):
    """Only calls that every release has."""
    users = list(model.users_[:12]) + list(model.users_[-2:])
    tables = {
        "lists": model.recommend(users, 10),
        "explanation": model.explain(users[0], 9),
        "similar items": model.similar_items(3, 10),
    }
    if getattr(model, "feedback_", "ratings") == "ratings":
        pairs = pd.DataFrame([(user, item) for user in users[:6] for item in (1, 9, 30)], columns=["user", "item"])
        tables["predictions"] = model.predict_interval(pairs)
    return with_text_ids(tables)


def assert_same_answers(model, expected, answers=answers_of, slack=1):
    """Processors round differently, so near ties may change places, in up to one row of a hundred."""
    in_place = []
    for question, table in answers(model).items():
        was = pd.DataFrame(expected[question])
        assert list(table)[: was.shape[1]] == list(was) and len(table) == len(was), question
        if ids := [name for name in ("user", "item") if name in was]:
            in_place.append((table[ids] == was[ids]).all(axis=1))
            assert (~in_place[-1]).sum() <= 2 + 0.04 * slack * len(was), question
            table, was = table.set_index(ids).align(was.set_index(ids), join="inner", axis=0)
        numbers = was.columns.drop("rank", errors="ignore")
        np.testing.assert_allclose(table[numbers], was[numbers], atol=2e-3 * slack, err_msg=question)
    assert np.concatenate(in_place).mean() >= 1 - 0.01 * slack
