"""A shop's log with a planted truth, and the kinds of model that can be made of it."""

import os
import warnings
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
from sharing import shared

import osdl

AISLES, ITEMS = 6, 264  # more than a shortlist holds
START, DAYS = pd.Timestamp("2024-01-01"), 200
EVENT_WEIGHTS = {"view": 1, "buy": 4, "hide": -2}


def aisle_of(item):
    return item % AISLES


def sequel_of(item):
    return (item + AISLES) % ITEMS


def shop_log(users=320, repeats=0.0, seed=0):
    """Users keep mostly to one aisle, prefer its low numbers, and often go on from an item to its sequel.

    A share `repeats` of the events are of one of the user's first two items, and no other event repeats a pair.
    """
    random, rows = np.random.default_rng(seed), []
    popularity = 1 / (np.arange(ITEMS) + 40.0)
    for user in range(users):
        taste = popularity * np.where(aisle_of(np.arange(ITEMS)) == aisle_of(user), 30, 1)
        path = []
        for second in np.sort(random.integers(DAYS * 86400, size=random.integers(4, 26))):
            if len(path) > 1 and random.random() < repeats:
                item = path[random.integers(2)]
            elif path and random.random() < 0.5 and sequel_of(path[-1]) not in path:
                item = sequel_of(path[-1])
            else:
                item = random.choice(ITEMS, p=taste / taste.sum())
            taste[item] = 0
            path.append(item)
            rows.append((user, item, second))
    log = pd.DataFrame(rows, columns=["user", "item", "time"]).sort_values("time", ignore_index=True)
    return log.assign(time=START + pd.to_timedelta(log["time"], unit="s"))


def _rated(log):
    noise = np.random.default_rng(0).normal(0, 0.8, len(log))
    return log.assign(rating=np.clip(np.round(2.5 + 1.5 * (aisle_of(log["item"] - log["user"]) == 0) + noise), 1, 5))


def _untimed(log):
    return log.drop(columns="time")


def _weighted(log):
    random = np.random.default_rng(0)
    kinds = random.choice(list(EVENT_WEIGHTS), len(log), p=[0.7, 0.27, 0.03])
    return log.assign(quantity=random.geometric(0.5, len(log)), action=kinds)


def _estimator(**more):
    return lambda table: osdl.OSDL(osdl.Tree(3), kappa=2**-4, centering="item", id_type="original", **more).fit(table)


def _of_weights(table):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The lists predict events of any kind")
        return osdl.fit(table, weight_column="quantity", event_column="action", event_weights=EVENT_WEIGHTS)


# For each kind of model: its share of repeats, how its table is made from a log, and how it is fitted.
KINDS = {
    "online": (0, lambda log: _untimed(_rated(log)), _estimator()),
    "ranking": (0, lambda log: _untimed(_rated(log)), _estimator(ranking=True)),
    "ratings": (0, lambda log: _untimed(_rated(log)), osdl.fit),
    "timed ratings": (0, _rated, osdl.fit),
    "untimed events": (0, _untimed, osdl.fit),
    "ordered events": (0, lambda log: log.assign(time=log.groupby("user").cumcount() + 1), osdl.fit),
    "timed events": (0, lambda log: log, osdl.fit),
    "repeated events": (0.3, lambda log: log, osdl.fit),
    "weighted events": (0.3, _weighted, _of_weights),
}


@cache
def tables(kind):
    """The rows to learn from, and the latest eighth."""
    repeats, made, _ = KINDS[kind]
    table = made(shop_log(repeats=repeats))
    return table[: len(table) * 7 // 8], table[len(table) * 7 // 8 :]


def fit(kind, table):
    return KINDS[kind][2](table)


@shared
def _state(kind):
    with (
        warnings.catch_warnings(action="ignore", category=osdl.BaselineWarning),
        patch.dict(os.environ, OSDL_NUM_THREADS="1"),
    ):
        return fit(kind, tables(kind)[0]).state_


def fitted(kind):
    """A model of the caller's own, which is fitted only once for all tests."""
    return osdl.OSDL.from_state(_state(kind))


def items_of(model, user, n=10, **options):
    return model.recommend(user, n, **options)["item"].tolist()


def out_of_range(indices):
    return indices + min(10**6, np.iinfo(indices.dtype).max // 2)
