"""The public logs, and the three ways of splitting them. DATA is a folder laid out as data/README.md says."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Task:
    """A model learns from `train`. Its lists are made from `history`, and should hold the items of `test`."""

    train: pd.DataFrame
    history: pd.DataFrame
    test: pd.DataFrame
    k: int = 10


def next_period(log: pd.DataFrame) -> Task:
    """The latest tenth is the test, less the users who have no earlier event."""
    is_later = log["time"] >= log["time"].quantile(0.9, interpolation="higher")
    train, test = log[~is_later], log[is_later]
    return Task(train, train, test[test["user"].isin(train["user"])])


def next_item(log: pd.DataFrame) -> Task:
    """Each user's last event is the test. The one before is in the history, but is not learned from."""
    log = log.sample(frac=1, random_state=0).sort_values(["user", "time"], kind="stable")
    log = log[log.groupby("user")["item"].transform("size") >= 3]
    from_end = log.groupby("user").cumcount(ascending=False)
    return Task(log[from_end >= 2], log[from_end >= 1], log[from_end == 0])


def random_share(log: pd.DataFrame) -> Task:
    is_test = np.random.default_rng(0).random(len(log)) < 0.2
    return Task(log[~is_test], log[~is_test], log[is_test & log["user"].isin(log["user"][~is_test])], k=20)


def retail_invoices(data: Path) -> pd.DataFrame:
    """With each line's invoice as its session, and with the guests, who have no user."""
    lines = pd.read_csv(data / "online-retail" / "online_retail.csv.gz", parse_dates=["InvoiceDate"])
    lines = lines[lines["Quantity"] > 0]
    seconds = (lines["InvoiceDate"] - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
    users, invoices = lines["CustomerID"].astype("Int64"), lines["InvoiceNo"].astype(str)
    return pd.DataFrame({"user": users, "item": lines["StockCode"], "time": seconds, "session": invoices})


def retail(data: Path) -> pd.DataFrame:
    return retail_invoices(data).dropna(subset="user").drop(columns="session").astype({"user": int})


def movietweetings(data: Path) -> pd.DataFrame:
    path = data / "movietweetings" / "ratings-100K.dat"
    return pd.read_csv(path, sep=":", usecols=[0, 2, 4, 6], names=["user", "item", "rating", "time"])


def movielens(data: Path) -> pd.DataFrame:
    return pd.read_csv(data / "ml-latest-small" / "ratings.csv", header=0, names=["user", "item", "rating", "time"])


def movielens_1m(data: Path) -> pd.DataFrame:
    """From a file with a line for each user, which has their films in order."""
    lines = (data / "ml-1m" / "input.txt").read_text().splitlines()
    log = pd.Series([line.split() for line in lines], name="item").explode().astype(int).rename_axis("user")
    return log.reset_index().assign(time=log.groupby("user").cumcount().to_numpy())


def gowalla(data: Path) -> Task:
    train, test = (pd.read_csv(data / "gowalla" / f"{part}.csv.gz") for part in ("train", "test"))
    return Task(train, train, test, k=20)


def _unrated(ratings: pd.DataFrame) -> pd.DataFrame:
    return ratings.drop(columns="rating")


# For each: the task, and how to make one like it from its history alone, on which peers are tuned.
TASKS: dict[str, tuple[Callable[[Path], Task], Callable[[pd.DataFrame], Task]]] = {
    "retail": (lambda data: next_period(retail(data)), next_period),
    "movietweetings": (lambda data: next_period(_unrated(movietweetings(data))), next_period),
    "beauty": (lambda data: next_item(pd.read_csv(data / "amazon-beauty" / "events.csv.gz")), next_item),
    "gowalla": (gowalla, random_share),
    "movielens-next-period": (lambda data: next_period(_unrated(movielens(data))), next_period),
    "movielens-next-item": (lambda data: next_item(_unrated(movielens(data))), next_item),
    "movietweetings-next-item": (lambda data: next_item(_unrated(movietweetings(data))), next_item),
}
