"""A small shop's log, under the shop's own column names."""

from functools import cache

import numpy as np
import pandas as pd
from sharing import shared

import osdl

NAMES = {"user_column": "who", "item_column": "wine", "time_column": "at", "event_column": "did"}
KINDS = {"view": 1, "buy": 5, "hide": -20}


@cache
def shop_log():
    """Earlier and later events. Each user keeps to a few neighbouring items, and comes back to them."""
    random, count = np.random.default_rng(0), 4000
    users = random.integers(150, size=count)
    log = pd.DataFrame(
        {
            "who": [f"u{user}" for user in users],
            "wine": (200 + (users + random.geometric(0.15, count)) % 60).astype(str),
            "at": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(count), unit="h"),
            "did": random.choice(list(KINDS), count, p=[0.7, 0.25, 0.05]),
        }
    )
    return log[:3500], log[3500:]


def wines():
    return pd.DataFrame({"wine": range(200, 260), "colour": ["red", "white", "rosé"] * 20, "year": range(1960, 2020)})


@shared
def shop_model():
    return osdl.fit(shop_log()[0], event_weights=KINDS, **NAMES)
