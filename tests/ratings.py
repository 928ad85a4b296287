"""Small helpers for frames of ratings."""

import numpy as np
import pandas as pd

from osdl.core.rows import Rows


def split(frame, seed=0):
    draw = np.random.default_rng(seed).random(len(frame))
    masks = draw < 0.8, (draw >= 0.8) & (draw < 0.9), draw >= 0.9
    return tuple(frame[mask].reset_index(drop=True) for mask in masks)


def rmse(predictions, frame):
    return float(np.sqrt(np.mean((np.asarray(predictions) - frame["rating"].to_numpy()) ** 2)))


def read_splits(shards):
    frame = pd.read_parquet(shards)
    return tuple(frame[frame["split"] == name].drop(columns="split") for name in ("train", "validation", "test"))


def long_tailed(users=800, items=3000, per_user=80, seed=0, scale=1.0):
    """Ratings with a Zipf catalogue, biases, and four planted tastes under heavy noise."""
    random = np.random.default_rng(seed)
    popularity = 1 / (np.arange(items) + 10.0)
    user = np.repeat(np.arange(users), np.maximum(random.geometric(1 / per_user, users), 5))
    item = random.choice(items, len(user), p=popularity / popularity.sum())
    tastes = (random.normal(size=(users, 4))[user] * random.normal(size=(items, 4))[item]).sum(axis=1)
    biases = random.normal(size=users)[user] + random.normal(size=items)[item]
    rating = scale * (3 + 0.4 * biases + 0.25 * tastes + 0.7 * random.normal(size=len(user)))
    return pd.DataFrame({"user": user, "item": item, "rating": rating}).drop_duplicates(["user", "item"])


def random_table(users, items, seed=0):
    """Users × items of rank 3 plus noise, with NaN where not rated. Every row and column has a rating."""
    random = np.random.default_rng(seed)
    table = random.normal(size=(users, 3)) @ random.normal(size=(3, items)) + random.normal(size=(users, items))
    rated = random.random((users, items)) < random.uniform(0.05, 0.9, (users, 1))
    rated[np.arange(max(users, items)) % users, np.arange(max(users, items)) % items] = True
    return np.where(rated, table, np.nan)


def rows_of(table):
    users, items = np.nonzero(~np.isnan(table))
    return Rows.from_entries(users, items, table[users, items], len(table))
