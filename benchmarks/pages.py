"""A shop's pages on Online Retail's next period: osdl beside simple peers, and what each call costs beside one list.

    python benchmarks/pages.py DATA [--earlier] [--no-sessions]

Of a test basket with four items or more, three are given and the rest are wanted. For re-ranking, 50 random items and
one that the user goes on to buy are put in order. A peer gets its best setting on the test itself. `--earlier` does the
same within the training part, for development. The figures are nDCG@10.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from protocols import next_period, retail_invoices
from scipy import sparse

import osdl

GIVEN, OTHERS, K = 3, 50, 10
DISCOUNTS = 1 / np.log2(np.arange(K) + 2)
DAY = 86_400
# A user, the items that are given, and those that are wanted.
Case = tuple[Any, list[str], set[str]]


def ndcg(cases: list[Case], list_for: Callable[[Any, list[str]], Iterable[str]]) -> float:
    def one(user: Any, given: list[str], wanted: set[str]) -> float:
        hits = [item in wanted for item in list(list_for(user, given))[:K]]
        return float(DISCOUNTS[: len(hits)] @ hits / DISCOUNTS[: len(wanted)].sum())

    return float(np.mean([one(*case) for case in cases]))


def basket_cases(test: pd.DataFrame) -> list[Case]:
    random, cases = np.random.default_rng(0), []
    for _, lines in test.groupby("session"):
        if len(items := random.permutation(lines["item"].unique()).tolist()) > GIVEN:
            cases.append((lines["user"].iloc[0], items[:GIVEN], set(items[GIVEN:])))
    return cases


def reranking_cases(train: pd.DataFrame, test: pd.DataFrame) -> list[Case]:
    random, items, cases = np.random.default_rng(0), np.sort(train["item"].unique()), []
    for user, bought in test[test["item"].isin(items)].groupby("user")["item"]:
        wanted, others = random.choice(bought.unique()), random.choice(np.setdiff1d(items, bought), OTHERS, False)
        cases.append((user, random.permutation([wanted, *others]).tolist(), {wanted}))
    return cases


class Peers:
    def __init__(self, train: pd.DataFrame) -> None:
        lines = train.drop_duplicates(["session", "item"])
        self.columns, self.items = pd.factorize(lines["item"])
        self.rows, self.users = pd.factorize(lines["user"])
        self.days = ((lines["time"].max() - lines["time"]) / DAY).to_numpy()
        baskets = sparse.csr_array((np.ones(len(lines)), (pd.factorize(lines["session"])[0], self.columns)))
        self.together, self.counts = (baskets.T @ baskets).toarray(), np.bincount(self.columns)

    def own(self, half_life: float) -> np.ndarray:
        """Users × items: recency-weighted counts, with each user's highest at 1."""
        counts = sparse.coo_array((0.5 ** (self.days / half_life), (self.rows, self.columns))).toarray()
        return counts / counts.max(axis=1, keepdims=True)

    def basket(self, damping: float, weight: float, own: np.ndarray, user: Any, given: list[str]) -> Any:
        """Items that share invoices with the given ones, damped by popularity, plus the user's own."""
        known = [each for each in self.items.get_indexer(given) if each >= 0]
        scores = (self.together[known] / self.counts[known, None] ** 0.5).sum(axis=0) / self.counts**damping
        scores[known] = 0
        scores = scores / max(scores.max(), 1e-9) + (weight and weight * own[self.users.get_loc(user)])
        scores[known] = -1
        return self.items[np.argsort(-scores)[:K]]

    def reranked(self, popular: np.ndarray, weight: float, own: np.ndarray, user: Any, given: list[str]) -> Any:
        """The user's own items, plus what is popular."""
        columns = self.items.get_indexer(given)
        return self.items[columns[np.argsort(-popular[columns] - weight * own[self.users.get_loc(user), columns])]]

    def best(self, baskets: list[Case], rerankings: list[Case]) -> dict[str, float]:
        owns = [self.own(half_life) for half_life in (30, 90, 365)]
        populars = [np.bincount(self.columns, 0.5 ** (self.days / half_life)) for half_life in (7, 30, 365)]
        anonymous = {x: ndcg(baskets, partial(self.basket, x, 0, owns[0])) for x in (0, 0.25, 0.5, 0.75)}
        named = product([max(anonymous, key=anonymous.__getitem__), 0.25], (0.25, 0.5, 1, 2), owns)
        ordered = product([each / each.max() for each in populars], (0.3, 1, 3, 10), owns)
        return {
            "basket, anonymous": max(anonymous.values()),
            "basket, signed in": max(ndcg(baskets, partial(self.basket, *each)) for each in named),
            "re-ranking": max(ndcg(rerankings, partial(self.reranked, *each)) for each in ordered),
        }


def show_costs(model: osdl.OSDL, baskets: list[Case]) -> None:
    hundred, seconds = list(model.items_[:100]), dict[str, float]()
    calls: dict[str, Callable[[Any, list[str]], Any]] = {
        "one list": lambda user, given: model.recommend(user),
        "a basket": lambda user, given: model.related_items(given, user=user),
        "re-ranking 100 items": lambda user, given: model.rerank(user, hundred),
    }
    for (user, given, _), (name, call) in product(baskets[:300], calls.items()):
        began = time.process_time()
        call(user, given)
        seconds[name] = seconds.get(name, 0) + time.process_time() - began
    print(", ".join(f"{name}: {each / seconds['one list']:.2f}" for name, each in seconds.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--earlier", action="store_true")
    parser.add_argument("--no-sessions", action="store_true", help="fit with no invoices, which times then stand for")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    task = next_period(retail_invoices(options.data).dropna(subset="user"))
    task = next_period(task.train) if options.earlier else task
    if options.no_sessions:
        model = osdl.fit(task.train.drop(columns="session"))
    else:
        model = osdl.fit(task.train, session_column="session")
    baskets, rerankings = basket_cases(task.test), reranking_cases(task.train, task.test)
    ours = {
        "basket, anonymous": ndcg(baskets, lambda user, given: model.related_items(given)["item"]),
        "basket, signed in": ndcg(baskets, lambda user, given: model.related_items(given, user=user)["item"]),
        "re-ranking": ndcg(rerankings, lambda user, given: model.rerank(user, given)["item"]),
    }
    for page, peer in Peers(task.train).best(baskets, rerankings).items():
        print(f"{page}: {ours[page]:.4f}, the best peer {peer:.4f}, {ours[page] / peer - 1:+.1%}")
    show_costs(model, baskets)


if __name__ == "__main__":
    main()
