"""The public data sets, and the ways of splitting them. `data` is a folder laid out as data/README.md says."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osdl import SplitOptions
from osdl.data.ingest import ingest

RATING_FILES = {"MovieLens": "ml-latest-small/ratings.csv", "MovieTweetings": "movietweetings/ratings-100K.dat"}
_RETAIL_FILE = "online-retail/online_retail.csv.gz"


@dataclass(frozen=True)
class Task:
    """A model learns from `train`. Its lists are made from `history`, and should hold the items of `test`."""

    train: pd.DataFrame
    history: pd.DataFrame
    test: pd.DataFrame
    k: int = 10

    @property
    def validation(self) -> pd.DataFrame:
        """The events of the history that are not learned from."""
        return self.history.drop(self.train.index)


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
    """A random fifth is the test, with lists of 20."""
    is_test = np.random.default_rng(0).random(len(log)) < 0.2
    return Task(log[~is_test], log[~is_test], log[is_test & log["user"].isin(log["user"][~is_test])], k=20)


@contextmanager
def shards_of(source: Any, split: SplitOptions | None = None) -> Iterator[Path]:
    """Temporary shards of a file, a frame or "jester". By default they are split 80/10/10 with seed 0."""
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder:
        ingest([source], Path(folder, "shards"), split=split)
        yield Path(folder, "shards")


class Frames(NamedTuple):
    train: pd.DataFrame
    validation: pd.DataFrame
    test: pd.DataFrame


def frames_of(shards: Path) -> Frames:
    """The three parts of shards of ratings, with whole-number ids, which every library takes."""
    ratings = pd.read_parquet(shards).astype({"user": int, "item": int})
    return Frames(
        *(ratings[ratings["split"] == name].drop(columns="split").reset_index(drop=True) for name in Frames._fields)
    )


def data_file(data: Path, name: str) -> Path:
    if not (data / name).is_file():
        sys.exit(f"{data / name} is not there. Get it as data/README.md says, or name another folder with --data.")
    return data / name


def retail_invoices(data: Path) -> pd.DataFrame:
    """Online Retail with each line's invoice as its session, and with the guests, who have no user."""
    lines = pd.read_csv(data_file(data, _RETAIL_FILE), parse_dates=["InvoiceDate"])
    lines = lines[lines["Quantity"] > 0]
    seconds = (lines["InvoiceDate"] - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
    users, invoices = lines["CustomerID"].astype("Int64"), lines["InvoiceNo"].astype(str)
    return pd.DataFrame({"user": users, "item": lines["StockCode"], "time": seconds, "session": invoices})


def retail(data: Path) -> pd.DataFrame:
    return retail_invoices(data).dropna(subset="user").drop(columns="session").astype({"user": int})


def retail_descriptions(data: Path) -> pd.DataFrame:
    """The first description of each item of `retail`."""
    lines = pd.read_csv(data_file(data, _RETAIL_FILE)).loc[retail(data).index]
    return lines[["StockCode", "Description"]].drop_duplicates("StockCode").set_axis(["item", "text"], axis=1)


def movietweetings(data: Path) -> pd.DataFrame:
    path = data_file(data, RATING_FILES["MovieTweetings"])
    return pd.read_csv(path, sep=":", usecols=[0, 2, 4, 6], names=["user", "item", "rating", "time"])


def movietweetings_log(data: Path) -> pd.DataFrame:
    return movietweetings(data).drop(columns="rating")


def movielens(data: Path) -> pd.DataFrame:
    return pd.read_csv(data_file(data, RATING_FILES["MovieLens"]), header=0, names=["user", "item", "rating", "time"])


def movielens_1m(data: Path) -> pd.DataFrame:
    """From a file with a line for each user, which has their films in order."""
    lines = data_file(data, "ml-1m/input.txt").read_text().splitlines()
    log = pd.Series([line.split() for line in lines], name="item").explode().astype(int).rename_axis("user")
    return log.reset_index().assign(time=log.groupby("user").cumcount().to_numpy())


def beauty(data: Path) -> pd.DataFrame:
    return pd.read_csv(data_file(data, "amazon-beauty/events.csv.gz"))


def beauty_tags(data: Path) -> pd.DataFrame:
    return pd.read_csv(data_file(data, "amazon-beauty/items.csv"))


def deskdrop(data: Path) -> pd.DataFrame:
    log = pd.read_csv(data_file(data, "deskdrop/users_interactions.csv.gz"))
    return pd.DataFrame({"user": log["personId"], "item": log["contentId"], "time": log["timestamp"]})


def _published_split(data: Path, name: str, k: int) -> Task:
    train, test = (pd.read_csv(data_file(data, f"{name}/{part}.csv.gz")) for part in ("train", "test"))
    return Task(train, train, test, k)


def gowalla(data: Path) -> Task:
    return _published_split(data, "gowalla", k=20)


def taobao(data: Path) -> Task:
    return _published_split(data, "taobao", k=10)


# For each: the task, and how to make one like it from its history alone, on which peers are tuned.
TASKS: dict[str, tuple[Callable[[Path], Task], Callable[[pd.DataFrame], Task]]] = {
    "retail": (lambda data: next_period(retail(data)), next_period),
    "movietweetings": (lambda data: next_period(movietweetings_log(data)), next_period),
    "beauty": (lambda data: next_item(beauty(data)), next_item),
    "gowalla": (gowalla, random_share),
}
