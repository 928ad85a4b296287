"""Synthetic data with planted structure: ratings in the shape of Jester, and a small shop's log and catalogue."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import EVENTS

_GROUPS = 6
_FACTORS_PER_GROUP = 3
_CELLS_AT_ONCE = 2_000_000

# The shop's goods. Those of the first half of the aisles get used up, and so are bought again.
_AISLES = {
    "Coffee": ("beans", "espresso", "decaf", "pods", "cold brew"),
    "Tea": ("green tea", "black tea", "chai", "rooibos", "mint tea"),
    "Pantry": ("honey", "olive oil", "pasta", "granola", "jam"),
    "Bath": ("soap", "shampoo", "bath salts", "lotion", "toothpaste"),
    "Kitchen": ("kettle", "teapot", "pan", "knife", "grinder"),
    "Garden": ("trowel", "planter", "shears", "watering can", "bird feeder"),
    "Desk": ("lamp", "fountain pen", "tray", "stapler", "bookend"),
    "Games": ("puzzle", "chess set", "dominoes", "kite", "card game"),
}
_BRANDS = ("Alder", "Birch", "Cedar", "Elm", "Hazel", "Maple")
_COUNTRIES = ("DE", "FR", "GB", "NL", "US")
_FIRST_DAY = np.datetime64("2024-01-01", "s")


def demo_ratings(users: int = 5000, items: int = 100, seed: int = 0) -> pd.DataFrame:
    """Ratings from -10 to 10, with ids that count from 1.

    A rating is an item effect, a user effect, a taste and noise. Tastes are of low rank, and each user
    draws on only a few groups of factors. Some users are much noisier than others.
    """
    if users < 1 or items < 1 or seed < 0:
        raise OsdlError("The demo needs at least one user and one item, and a seed of 0 or more.")
    rng = np.random.default_rng(seed)
    item_effects = rng.normal(0.7, 1.5, items)
    loadings = rng.normal(size=(_GROUPS * _FACTORS_PER_GROUP, items))
    loadings *= np.repeat(np.geomspace(2.0, 0.7, _GROUPS), _FACTORS_PER_GROUP)[:, None]
    exposure = rng.normal(0, 1.2, items)
    exposure[rng.permutation(items)[: items // 10]] += 8  # as in Jester, nearly everyone rates a tenth

    step = max(1, _CELLS_AT_ONCE // items)
    user_codes, item_codes, ratings = [], [], []
    for first in range(0, users, step):
        count = min(step, users - first)
        active = np.repeat(rng.random((count, _GROUPS)) < 0.45, _FACTORS_PER_GROUP, axis=1)
        tastes = (0.8 * rng.normal(size=active.shape) * active) @ loadings
        user_effects, noise_levels = rng.normal(0, 2.5, count), rng.lognormal(1.1, 0.4, count)
        rows, columns = np.nonzero(_rated(rng, count, exposure))
        values = item_effects[columns] + user_effects[rows] + tastes[rows, columns]
        values += noise_levels[rows] * rng.normal(size=len(rows))
        user_codes.append((rows + first).astype(np.int32))
        item_codes.append(columns.astype(np.int32))
        ratings.append(values.clip(-10, 10).round(2) + 0.0)
    table = {
        "user": _counted_ids(users).take(pa.chunked_array(user_codes)),
        "item": _counted_ids(items).take(pa.chunked_array(item_codes)),
        "rating": pa.chunked_array(ratings),
    }
    return pa.table(table).to_pandas()


def _rated(rng: np.random.Generator, users: int, exposure: np.ndarray) -> np.ndarray:
    """Who rates what: a third of the users rate 15-35% of the items, a fifth rate all, the rest between."""
    items = len(exposure)
    shares = np.interp(rng.random(users), [0, 0.34, 0.62, 0.74, 0.81], [0.15, 0.35, 0.7, 0.75, 1])
    counts = np.maximum(1, np.rint(shares * items).astype(int))
    waits = rng.standard_exponential((users, items)) * np.exp(-exposure)
    return waits <= np.sort(waits, axis=1)[np.arange(users), counts - 1][:, None]


def _counted_ids(count: int) -> pa.Array:
    return pa.array(np.arange(1, count + 1)).cast(pa.large_string())


def demo_items(items: int = 120, seed: int = 0) -> pd.DataFrame:
    """The catalogue of `demo_log` with the same `items` and `seed`: item, name, category, brand and price."""
    rng = np.random.default_rng([whole_number("seed", seed, 0), 0])
    goods = [(aisle, brand, good) for aisle, goods in _AISLES.items() for good in goods for brand in _BRANDS]
    order, rows = rng.permutation(len(goods)), []
    for number in range(whole_number("items", items, 1)):
        edition, place = divmod(number, len(goods))
        aisle, brand, good = goods[order[place]]
        name = f"{brand} {good}" + f" no. {edition + 1}" * (edition > 0)
        rows.append((str(number + 1), name, aisle, brand, round(rng.lognormal(2.3, 0.6), 2)))
    return pd.DataFrame(rows, columns=["item", "name", "category", "brand", "price"])


def demo_log(users: int = 200, items: int = 120, days: int = 180, seed: int = 0) -> pd.DataFrame:
    """A small shop's orders from 1 January 2024, in order of time, as `osdl.read_events` would return them.

    Each row has a user, an item, the time of its order, and the quantity as its weight. A user favours a few
    categories and one brand, buys again what gets used up, and often follows an item with one that goes with it.
    Popularity drifts, and a third of the items are launched along the way, so a model goes stale.
    """
    users, days = whole_number("users", users, 1), whole_number("days", days, 1)
    catalogue, rng = demo_items(items, seed), np.random.default_rng([seed, 1])
    aisles, brands = pd.Index(_AISLES).get_indexer(catalogue["category"]), pd.factorize(catalogue["brand"])[0]
    gets_used_up, sequels = aisles < len(_AISLES) // 2, rng.permutation(items)
    tastes = np.log(rng.dirichlet(np.full(len(_AISLES), 0.3), users) + 0.01)
    own_brands, paces = rng.integers(len(_BRANDS), size=users), rng.lognormal(-3.3, 0.6, users)
    first_days = rng.uniform(-2, 1, users) * days
    launches = np.where(np.arange(items) % 3 == 2, rng.uniform(0, days, items), -np.inf)
    fashion, had, last = rng.normal(size=items), np.zeros((users, items), bool), np.full(users, -1)

    orders = []
    for day in range(days):
        fashion = 0.98 * fashion + 0.2 * rng.normal(size=items)
        buzz = np.where(launches <= day, 1.5 * np.exp(-np.abs(day - launches) / 20), -np.inf)
        buyers = np.flatnonzero((rng.random(users) < paces) & (first_days <= day))
        appeal = fashion + buzz + tastes[buyers][:, aisles] + 1.2 * (own_brands[buyers, None] == brands)
        appeal += had[buyers] * np.where(gets_used_up, 2.0, -4.0)
        appeal += 4.0 * ((last[buyers, None] >= 0) & (sequels[last[buyers], None] == np.arange(items)))
        # The highest after Gumbel noise are a draw without replacement, with odds of exp(appeal).
        wanted = np.argsort(-appeal - rng.gumbel(size=appeal.shape), axis=1)
        sizes = np.minimum(1 + rng.poisson(1.5, len(buyers)), np.isfinite(buzz).sum())
        baskets, ranks = np.nonzero(np.arange(items) < sizes[:, None])
        bought, seconds = wanted[baskets, ranks], 86_400 * day + rng.integers(8 * 3600, 22 * 3600, len(buyers))
        had[buyers[baskets], bought], last[buyers] = True, wanted[:, 0]
        orders.append((buyers[baskets], bought, seconds[baskets]))

    who, what, when = map(np.concatenate, zip(*orders, strict=True))
    order = np.argsort(when, kind="stable")
    table = {
        "user": _counted_ids(users).take(who[order]),
        "item": _counted_ids(items).take(what[order]),
        "time": pa.array(_FIRST_DAY + when[order]).cast(pa.timestamp("us")),
        "weight": rng.geometric(np.where(gets_used_up[what[order]], 0.55, 0.95)).astype(float),
    }
    log = pa.table(table).to_pandas()
    log.attrs["understood"] = {"feedback": EVENTS}
    return log


def demo_shop(users: int = 200, items: int = 120, days: int = 180, seed: int = 0) -> pd.DataFrame:
    """The shop of `demo_log` as a tracker would export it: views, carts and purchases, in sessions.

    The columns are user, item, time, event, session, event_id, device and country. Each of `demo_log`'s orders is a
    session, which also views other items of its category, and often takes the item that goes with its first. A few
    items draw many views and are rarely bought. Phones favour half of the categories, and the country is noise.
    A fifth of the sessions start with no user, and a third of those sign in part way.
    """
    orders, rng = demo_log(users, items, days, seed), np.random.default_rng([seed, 2])
    aisles = pd.Index(_AISLES).get_indexer(demo_items(items, seed)["category"])
    ordered = orders["item"].astype(int) - 1
    launches = orders.groupby(ordered)["time"].min().reindex(range(items)).to_numpy()
    is_showpiece = np.isin(np.arange(items), np.argsort(np.bincount(ordered, minlength=items))[: items // 12])
    companions = rng.permutation(items)

    rows: list[tuple[Any, ...]] = []
    for number, ((start, user), basket) in enumerate(ordered.groupby([orders["time"], orders["user"]]), 1):
        wanted, on_sale = basket.tolist(), launches <= start
        first = wanted[0]
        if on_sale[companions[first]] and not is_showpiece[companions[first]] and rng.random() < 0.6:
            wanted = list(dict.fromkeys([*wanted, companions[first]]))
        appeal = 3.0 * (aisles == aisles[first]) + 4.0 * is_showpiece + np.where(on_sale | is_showpiece, 0, -np.inf)
        browsed = np.argsort(-appeal - rng.gumbel(size=items))[: 1 + rng.poisson(2.5)]
        carted = [item for item in wanted if rng.random() < 0.9]
        events = [(item, "view") for item in rng.permutation([*wanted, *browsed])]
        events += [(item, "cart") for item in carted] + [(item, "buy") for item in carted] * (rng.random() < 0.7)

        device = "phone" if rng.random() < (0.85 if aisles[first] % 2 else 0.15) else "desktop"
        country = rng.choice(_COUNTRIES)
        times = start.to_numpy() + rng.integers(5, 90, len(events)).cumsum().astype("m8[s]")
        signs_in_at = rng.choice([0, int(rng.integers(1, len(events))), len(events)], p=[12 / 15, 1 / 15, 2 / 15])
        for step, ((item, kind), time) in enumerate(zip(events, times, strict=True)):
            known_user = user if step >= signs_in_at else None
            rows.append((known_user, str(item + 1), time, kind, f"s{number}", device, country))

    log = pd.DataFrame(rows, columns=["user", "item", "time", "event", "session", "device", "country"])
    log = log.astype({"time": "datetime64[us]"}).sort_values("time", kind="stable", ignore_index=True)
    log.insert(5, "event_id", [f"e{row + 1}" for row in range(len(log))])
    log.attrs["understood"] = {"feedback": EVENTS}
    return log


_TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    "demo-log": demo_log,
    "demo-shop": demo_shop,
    "demo-items": demo_items,
}


def is_demo_table(source: Any) -> bool:
    """Whether this is the name of a built-in table, such as `demo-log`. A file or folder of that name goes first."""
    return isinstance(source, str | os.PathLike) and os.fspath(source) in _TABLES and not os.path.lexists(source)


def resolved(source: Any) -> Any:
    """The table that a name such as `demo-log` stands for. Any other source comes back as it is."""
    return _TABLES[os.fspath(source)]() if is_demo_table(source) else source


def implied_options(source: Any) -> dict[str, Any]:
    """The reading options that the name `demo-shop` implies. Any other source implies none."""
    if not is_demo_table(source) or os.fspath(source) != "demo-shop":
        return {}
    columns = {"session_column": "session", "event_id_column": "event_id", "context_columns": ("device", "country")}
    return {"feedback": EVENTS, **columns}
