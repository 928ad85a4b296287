"""What small updates cost on ten times the data, and how close a stream of them stays to a fresh fit.

    python benchmarks/updates.py cost [KIND...] [--ratings 1e5] [--share 0.0062] [--models FOLDER]
    python benchmarks/updates.py quality DATA [STREAM...] [--growths 0.085] [--seeds 3]

`cost` gives two generated models, of which one has ten times the ratings, users and items, the same share of new rows.
An update has ten rows of one user. A read follows each: that user's list and, for ratings, ten predictions. The mean
includes the refreshes. `quality` needs the public data sets, laid out as data/README.md says. Its figures are means
over the seeds, as two fits of the same rows can differ by as much as a stream does.
"""

import argparse
import copy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import rmse, timed
from generated import GENRES, generated_frame
from protocols import Task, movielens, movietweetings, next_period, retail

import osdl

ROWS, RATINGS_A_USER, RATINGS_AN_ITEM, GROWTH = 10, 25, 50, 10
Fit = Callable[..., osdl.OSDL]


def with_features(table: pd.DataFrame) -> osdl.OSDL:
    ids = {role: table[role].unique() for role in ("item", "user")}
    facts = {f"{role}s": pd.DataFrame({role: own, "group": (own % GENRES).astype(str)}) for role, own in ids.items()}
    return osdl.fit(table, **facts)


def ridge(table: pd.DataFrame, seed: int) -> osdl.OSDL:
    return osdl.OSDL(osdl.Tree(4), kappa=2**-6, centering="bias", ridge=0.8, passes=4, seed=seed).fit(table)


# For each kind of model: its columns beside the user and the item, and how it is fitted.
KINDS: dict[str, tuple[list[str], Fit]] = {
    "OSDL": (["rating"], lambda table: osdl.OSDL().fit(table)),
    "ratings": (["rating"], osdl.fit),
    "log": (["time"], osdl.fit),
    "facts": (["rating", "time"], with_features),
}


def generated(size: int) -> pd.DataFrame:
    table = generated_frame(size, size // RATINGS_A_USER, size // RATINGS_AN_ITEM).astype({"user": int, "item": int})
    return table.assign(time=1_600_000_000 + np.random.default_rng(0).permutation(size))


def fitted(kind: str, table: pd.DataFrame, folder: Path | None) -> osdl.OSDL:
    columns, fit = KINDS[kind]
    if folder is None:
        return fit(table[["user", "item", *columns]])
    if not (path := folder / f"{kind}-{len(table)}.npz").exists():
        fitted(kind, table, None).save(path)
    return osdl.load(path)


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
    turns = sorted((place / len(own), side, place) for side, own in enumerate(streams) for place in range(len(own)))
    for _, side, place in turns:
        model, rows = models[side], streams[side][place]
        seconds[side].append((timed(partial(model.partial_fit, rows))[1], timed(partial(read, model, rows))[1]))
    return list(map(np.array, seconds))


def show(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def beside(small: float, large: float) -> str:
    return f"{1000 * small:.1f} → {1000 * large:.1f} ({large / small:.2f}×)"


def cost(options: argparse.Namespace) -> None:
    tables = [generated(size) for size in (options.ratings, GROWTH * options.ratings)]
    print(f"Milliseconds, with {len(tables[0]):,} → {len(tables[1]):,} rows held")
    show("model", "ids", "median", "mean", "median with a read", "mean with a read", "a read with no update")
    show(*["---"] * 7)
    for kind in options.kinds or KINDS:
        models, columns = [fitted(kind, table, options.models) for table in tables], ["user", "item", *KINDS[kind][0]]
        warming = pd.concat(updates_of(tables[0], len(tables[0]) // 1000, new_ids=True))[columns]
        copy.copy(models[0]).partial_fit(warming)  # loads the kernels of a refresh
        alone = []
        for model, table in zip(models, tables, strict=True):
            asked = [rows[columns] for rows in updates_of(table, 50, new_ids=False)]
            alone.append(np.median([timed(partial(read, model, rows))[1] for rows in asked]))
        for new_ids in (False, True):
            streams = [
                [rows[columns] for rows in updates_of(table, int(options.share * len(table) / ROWS), new_ids=new_ids)]
                for table in tables
            ]
            times = stream_times(list(map(copy.copy, models)), streams)
            parts = [each[:, 0] for each in times], [each.sum(axis=1) for each in times]
            cells = [beside(*map(average, part)) for part in parts for average in (np.median, np.mean)]
            show(kind, "new" if new_ids else "known", *cells, beside(*alone))


def shuffled(ratings: pd.DataFrame) -> Task:
    ratings = ratings.drop(columns="time").sample(frac=1, random_state=0)
    train, test = ratings[: len(ratings) * 9 // 10], ratings[len(ratings) * 9 // 10 :]
    return Task(train, train, test)


def in_time_order(table: pd.DataFrame) -> Task:
    return next_period(table.sort_values("time", kind="stable"))


# For each stream: its rows in the order in which they come, with a test part, and how its model is fitted.
STREAMS: dict[str, tuple[Callable[[Path], Task], Fit]] = {
    "movielens": (lambda data: shuffled(movielens(data)), osdl.fit),
    "movielens-ridge": (lambda data: shuffled(movielens(data)), ridge),
    "movietweetings-by-time": (lambda data: in_time_order(movietweetings(data)), osdl.fit),
    "movietweetings-log": (lambda data: in_time_order(movietweetings(data).drop(columns="rating")), osdl.fit),
    "retail-log": (lambda data: in_time_order(retail(data).drop_duplicates()), osdl.fit),
}


def measures(model: osdl.OSDL, test: pd.DataFrame) -> tuple[float, float]:
    error = rmse(model.predict(test), test) if model.feedback_ == "ratings" else np.nan
    return error, osdl.evaluate(model, test)["ndcg"] if model.ranking else np.nan


def streamed(task: Task, fit: Fit, growth: float) -> tuple[tuple[float, float], list[float]]:
    """The `measures` of a model that got the last of its rows in updates, and the seconds of each update."""
    first = int(len(task.train) / (1 + growth))
    model, starts = fit(task.train[:first]), range(first, len(task.train), ROWS)
    seconds = [timed(partial(model.partial_fit, task.train[start : start + ROWS]))[1] for start in starts]
    return measures(model, task.test), seconds


def compared(fresh: np.ndarray, updated: np.ndarray, gap: Callable[[float, float], str]) -> str:
    """The means over the seeds, their gap, and each seed's own."""
    if np.isnan(fresh).any():
        return ""
    own = f"; by seed {', '.join(map(gap, fresh, updated))}" * (len(fresh) > 1)
    return f"{fresh.mean():.4f} → {updated.mean():.4f} ({gap(fresh.mean(), updated.mean())}{own})"


def quality(options: argparse.Namespace) -> None:
    show("stream", "growth", "updates", "RMSE, fresh → updated", "nDCG, fresh → updated", "median ms", "mean ms")
    show(*["---"] * 7)
    for name in options.streams or STREAMS:
        task = STREAMS[name][0](options.data)
        fits = [partial(STREAMS[name][1], seed=seed) for seed in range(options.seeds)]
        fresh_errors, fresh_ndcgs = np.transpose([measures(fit(task.train), task.test) for fit in fits])
        for growth in options.growths:
            measured, seconds = zip(*(streamed(task, fit, growth) for fit in fits), strict=True)
            errors, ndcgs = np.transpose(measured)
            show(
                name,
                f"{growth:.1%}",
                f"{len(seconds[0]):,}",
                compared(fresh_errors, errors, lambda fresh, updated: f"{updated - fresh:+.4f}"),
                compared(fresh_ndcgs, ndcgs, lambda fresh, updated: f"{updated / fresh - 1:+.1%}"),
                *(f"{1000 * average(seconds):.1f}" for average in (np.median, np.mean)),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    (own := commands.add_parser("cost")).set_defaults(run=cost)
    own.add_argument("kinds", nargs="*", help=", ".join(KINDS))
    own.add_argument("--ratings", type=lambda text: int(float(text)), default=100_000, help="of the smaller model")
    own.add_argument("--share", type=float, default=0.0062, help="how much each model grows: here, by three refreshes")
    own.add_argument("--models", type=Path, help="a folder that keeps the fitted models for the next run")
    (own := commands.add_parser("quality")).set_defaults(run=quality)
    own.add_argument("data", type=Path)
    own.add_argument("streams", nargs="*", help=", ".join(STREAMS))
    own.add_argument("--growths", type=float, nargs="+", default=[0.085], help="what a stream adds to a model")
    own.add_argument("--seeds", type=int, default=3, help="how many fresh fits and streams to take the means of")
    options = parser.parse_args()
    for category in (osdl.FallbackWarning, osdl.BaselineWarning):
        warnings.simplefilter("ignore", category)
    options.run(options)


if __name__ == "__main__":
    main()
