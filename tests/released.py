"""What is asked of a release when it is pinned, and of today's code when it is tested against those pins."""

import inspect
import warnings

import pandas as pd

import osdl

KNOWN_USERS = [0, 1, 2, 3, 4, 5]


def resolve(name):
    """`osdl.NAME`, where the name may have dots."""
    found = osdl
    for part in name.split("."):
        found = getattr(found, part)
    return found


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
    return {name: table.astype(dict.fromkeys({"user", "item"} & {*table}, str)) for name, table in tables.items()}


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
