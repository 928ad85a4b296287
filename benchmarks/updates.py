"""Streams of small updates: how close they stay to a fresh fit, and what they cost on ten times the data."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import osdl
from benchmarks.generated import GENRES, generated_frame
from benchmarks.measuring import check_names, print_header, print_row, rmse, timed
from benchmarks.protocols import Task, movielens, movietweetings, movietweetings_log, next_period, retail

ROWS, RATINGS_A_USER, RATINGS_AN_ITEM = 10, 25, 50
SIZES = 100_000, 1_000_000
# The ranker is renewed at the first refresh after 3% of growth, and some rows only repeat a pair. This includes it.
COST_GROWTH = 0.036
Fit = Callable[..., osdl.OSDL]


def shuffled(ratings: pd.DataFrame) -> Task:
    ratings = ratings.drop(columns="time").sample(frac=1, random_state=0)
    train, test = ratings[: len(ratings) * 9 // 10], ratings[len(ratings) * 9 // 10 :]
    return Task(train, train, test)


def in_time_order(table: pd.DataFrame) -> Task:
    return next_period(table.sort_values("time", kind="stable"))


def ridge(table: pd.DataFrame, seed: int) -> osdl.OSDL:
    return osdl.OSDL(osdl.Tree(4), kappa=2**-6, centering="bias", ridge=0.8, passes=4, seed=seed).fit(table)


class Stream(NamedTuple):
    """Rows in the order in which they come, with a test part. The last of them add `growth` to a model, in updates."""

    task: Callable[[Path], Task]
    fit: Fit = osdl.fit
    growth: float = 0.085
    seeds: int = 3


STREAMS = {
    "MovieLens, `osdl.fit`": Stream(lambda data: shuffled(movielens(data))),
    "MovieLens, `OSDL` with a ridge": Stream(lambda data: shuffled(movielens(data)), ridge),
    "MovieTweetings ratings, in the order of time": Stream(lambda data: in_time_order(movietweetings(data))),
    "MovieTweetings as a log": Stream(lambda data: in_time_order(movietweetings_log(data))),
    "Online Retail": Stream(lambda data: in_time_order(retail(data).drop_duplicates()), growth=0.025, seeds=1),
}


def measures(model: osdl.OSDL, test: pd.DataFrame) -> tuple[float, float]:
    """The RMSE and the nDCG, or NaN for one that this model does not have."""
    error = rmse(model.predict(test), test) if model.feedback_ == "ratings" else np.nan
    return error, osdl.evaluate(model, test)["ndcg"] if model.ranking else np.nan


def streamed(train: pd.DataFrame, fit: Fit, growth: float) -> osdl.OSDL:
    """A model that got the last of its rows in updates."""
    first = int(len(train) / (1 + growth))
    model = fit(train[:first])
    for start in range(first, len(train), ROWS):
        model.partial_fit(train[start : start + ROWS])
    return model


def compared(fresh: np.ndarray, updated: np.ndarray, gap: Callable[[float, float], str]) -> str:
    """The gap between the means over the seeds, and each seed's own."""
    if np.isnan(fresh).any():
        return ""
    means = gap(fresh.mean(), updated.mean())
    return f"{means} ({', '.join(map(gap, fresh, updated))})" if len(fresh) > 1 else means


def quality(data: Path) -> None:
    print_header("stream", "growth", "RMSE against a fresh fit (by seed)", "nDCG against a fresh fit (by seed)")
    for name, stream in STREAMS.items():
        task, fits = stream.task(data), [partial(stream.fit, seed=seed) for seed in range(stream.seeds)]
        fresh_errors, fresh_ndcgs = np.transpose([measures(fit(task.train), task.test) for fit in fits])
        errors, ndcgs = np.transpose([measures(streamed(task.train, fit, stream.growth), task.test) for fit in fits])
        print_row(
            name,
            f"{stream.growth:.1%}",
            compared(fresh_errors, errors, lambda fresh, updated: f"{updated - fresh:+.4f}"),
            compared(fresh_ndcgs, ndcgs, lambda fresh, updated: f"{updated / fresh - 1:+.1%}"),
        )


def with_features(table: pd.DataFrame) -> osdl.OSDL:
    ids = {role: table[role].unique() for role in ("item", "user")}
    given = {f"{role}s": pd.DataFrame({role: own, "group": (own % GENRES).astype(str)}) for role, own in ids.items()}
    return osdl.fit(table, **given)


# For each kind of model: its columns, and how it is fitted.
KINDS: dict[str, tuple[list[str], Fit]] = {
    "`osdl.fit` on ratings": (["user", "item", "rating"], osdl.fit),
    "the same with features and times": (["user", "item", "rating", "time"], with_features),
    "`osdl.fit` on a log": (["user", "item", "time"], osdl.fit),
    "`OSDL()`": (["user", "item", "rating"], lambda table: osdl.OSDL().fit(table)),
}


def generated(size: int) -> pd.DataFrame:
    table = generated_frame(size, size // RATINGS_A_USER, size // RATINGS_AN_ITEM).astype({"user": int, "item": int})
    return table.assign(time=1_600_000_000 + np.random.default_rng(0).permutation(size))


def updates_of(table: pd.DataFrame, count: int, *, new_ids: bool) -> Iterator[pd.DataFrame]:
    """Items are drawn by popularity, so a few rows repeat a held pair. With `new_ids`, the user and an item are new."""
    random, users, items = np.random.default_rng(1), table["user"].unique(), table["item"].to_numpy()
    for number in range(count):
        user, chosen = random.choice(users), pd.unique(random.choice(items, 3 * ROWS))[:ROWS]
        if new_ids:
            user = chosen[0] = len(table) + number
        times = 1_600_000_000 + len(table) + ROWS * number + np.arange(ROWS)
        yield pd.DataFrame({"user": user, "item": chosen, "rating": random.integers(1, 6, ROWS), "time": times})


def read(model: osdl.OSDL, rows: pd.DataFrame) -> None:
    model.recommend(rows["user"].iloc[0])
    if model.feedback_ == "ratings":
        model.predict(rows)


def stream_times(models: list[osdl.OSDL], streams: list[list[pd.DataFrame]]) -> list[np.ndarray]:
    """For each model, updates × the seconds of the update and of its read. They take turns, to share any noise."""
    seconds: list[list[tuple[float, float]]] = [[] for _ in models]
    turns = sorted((index / len(own), side, index) for side, own in enumerate(streams) for index in range(len(own)))
    for _, side, index in turns:
        model, rows = models[side], streams[side][index]
        seconds[side].append((timed(partial(model.partial_fit, rows))[1], timed(partial(read, model, rows))[1]))
    return list(map(np.array, seconds))


def both_sizes(values: Sequence[float], unit: str) -> str:
    small, large = values
    return f"{small:.1f} → {large:.1f} {unit}"


def cost() -> None:
    tables = [generated(size) for size in SIZES]
    print_header(
        f"model of {SIZES[0]:,} → {SIZES[1]:,} rows",
        "ids",
        "the median update",
        "the mean, with refreshes and a renewal",
        "the slowest",
        "the median, with a list after each",
        "a fit",
    )
    for kind, (columns, fit) in KINDS.items():
        warming = pd.concat(updates_of(tables[0], len(tables[0]) // 1000, new_ids=True))[columns]
        fit(tables[0][columns]).partial_fit(warming)  # loads the kernels of a fit and of a refresh
        models, fit_seconds = zip(*(timed(partial(fit, table[columns])) for table in tables), strict=True)
        for model, table in zip(models, tables, strict=True):
            read(model, table[columns].head(ROWS))  # the first list builds what later ones share
        for new_ids in (False, True):
            streams = [
                [rows[columns] for rows in updates_of(table, int(COST_GROWTH * len(table) / ROWS), new_ids=new_ids)]
                for table in tables
            ]
            times = stream_times(list(map(copy.copy, models)), streams)
            print_row(
                kind,
                "new" if new_ids else "known",
                both_sizes([1000 * np.median(each[:, 0]) for each in times], "ms"),
                both_sizes([1000 * np.mean(each[:, 0]) for each in times], "ms"),
                both_sizes([np.max(each[:, 0]) for each in times], "s"),
                both_sizes([1000 * np.median(each.sum(axis=1)) for each in times], "ms"),
                both_sizes(fit_seconds, "s"),
            )


def updates(data: Path, names: Sequence[str] = ("quality", "cost")) -> None:
    """Updates of ten rows. The tables are named quality and cost.

    quality grows a model of real data by such updates, and sets it beside a fresh fit. Its figures are means over
    seeds, as two fits of the same rows can differ by as much as a stream does.

    cost grows two generated models by 3.6%, of which one has ten times the rows, users and items. So each mean includes
    the refreshes and a renewal of the ranker. Each time that a model from `osdl.fit` has grown by half, it also makes
    all its choices again, which takes as long as the fit in the last column. An update has the rows of one user, whose
    list is asked for next, with ten predictions if they are ratings.
    """
    check_names(names, ("quality", "cost"))
    if "quality" in names:
        quality(data)
    if "cost" in names:
        cost()
