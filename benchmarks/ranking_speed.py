"""How fast lists are made: for one new user, and for many users of a large catalogue beside implicit's ALS.

    python benchmarks/ranking_speed.py [--ratings 1000000 --users 50000 --items 300000] [--folder FOLDER]

Each step runs in a process of its own, so that its peak memory is its own. Both libraries use all cores.
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import timed
from generated import generated_frame

import osdl

LISTED_USERS = 10_000


def peak_gigabytes() -> float:
    (line,) = (line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e9


def one_new_user() -> None:
    ratings = generated_frame(300_000, 5000, 10_000)
    model = osdl.fit(ratings)
    for count in (10, 100, 500):
        histories = [ratings.sample(5 * count, random_state=seed).drop_duplicates("item") for seed in range(100)]
        calls = [partial(model.recommend, history=each.head(count).assign(user="new")) for each in histories]
        calls[0]()
        median, slow = 1000 * np.percentile([timed(call)[1] for call in calls], [50, 95])
        print(f"One new user with {count} ratings, {len(model.items_):,} items: {median:.1f} ms (95%: {slow:.1f} ms)")


def fit(shape: tuple[int, int, int], path: Path) -> None:
    ratings = generated_frame(*shape)
    model, seconds = timed(partial(osdl.fit, ratings))
    model.save(path)
    print(
        f"osdl.fit on {len(ratings):,} ratings of {len(model.items_):,} items: {seconds:.0f} s, "
        f"{peak_gigabytes():.2f} GB, a file of {path.stat().st_size / 1e6:.0f} MB"
    )


def our_lists(path: Path) -> float:
    model = osdl.load(path)
    lists, seconds = timed(partial(model.recommend, model.users_[:LISTED_USERS]))
    print(f"osdl, top 10 for {lists['user'].nunique():,} users: {seconds:.1f} s, {peak_gigabytes():.2f} GB")
    return seconds


def implicit_lists(shape: tuple[int, int, int]) -> float:
    from implicit.cpu.als import AlternatingLeastSquares
    from scipy import sparse
    from threadpoolctl import threadpool_limits

    ratings = generated_frame(*shape)
    places = tuple(ratings[name].factorize()[0] for name in ("user", "item"))
    matrix = sparse.csr_matrix((np.ones(len(ratings), np.float32), places))
    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(factors=64, iterations=2, random_state=0)  # lists cost the same after more
        model.fit(matrix, show_progress=False)
    users = np.arange(min(LISTED_USERS, matrix.shape[0]))
    _, seconds = timed(partial(model.recommend, users, matrix[users], N=10))
    print(f"implicit with 64 factors, top 10 for {len(users):,} users: {seconds:.1f} s, {peak_gigabytes():.2f} GB")
    return seconds


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("ratings", 1_000_000), ("users", 50_000), ("items", 300_000)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--folder", type=Path, help="keep the large model here, and use it if it is there already")
    options = parser.parse_args()
    shape = options.ratings, options.users, options.items
    alone(one_new_user)
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as temporary:
        path = Path(options.folder or temporary, "model-{}-{}-{}.npz".format(*shape))
        if not path.exists():
            alone(fit, shape, path)
        print(f"osdl takes {alone(our_lists, path) / alone(implicit_lists, shape):.2f} times implicit's time.")


if __name__ == "__main__":
    main()
