"""The lists of a shop's other pages, beside simple peers: baskets, search results and audiences."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import osdl
from benchmarks.measuring import cpu_timed, print_header, print_note, print_row
from benchmarks.protocols import TASKS, Task, next_period, retail_invoices

GIVEN, OTHERS, K = 3, 50, 10
AUDIENCE, FEWEST_BUYERS = 100, 10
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
    """Simple lists for baskets and search results, from counts of invoices."""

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
            "search results": max(ndcg(rerankings, partial(self.reranked, *each)) for each in ordered),
        }


class Audiences:
    """A task as tables of the tested items × the users of the training part."""

    def __init__(self, task: Task) -> None:
        self.train, test = task.train.drop_duplicates(), task.test.drop_duplicates(["user", "item"])
        buyers = test.loc[test["item"].isin(self.train["item"]), "item"].value_counts()
        self.items, self.users = buyers.index[buyers >= FEWEST_BUYERS], pd.Index(self.train["user"].unique())
        self.is_wanted = self.table(test, 1) > 0

    def table(self, rows: pd.DataFrame, weights: Any) -> np.ndarray:
        items, users = self.items.get_indexer(rows["item"]), self.users.get_indexer(rows["user"])
        table = np.zeros((len(self.items) + 1, len(self.users)))  # the last row takes the other items
        np.add.at(table, (items, users), weights)
        return table[:-1]

    def ndcg(self, scores: np.ndarray) -> float:
        best = np.argsort(-scores, axis=1)[:, :AUDIENCE]
        discounts = 1 / np.log2(np.arange(AUDIENCE) + 2)
        ideal = discounts.cumsum()[np.minimum(self.is_wanted.sum(axis=1), AUDIENCE) - 1]
        return float(np.mean(np.take_along_axis(self.is_wanted, best, axis=1) @ discounts / ideal))

    def model_ndcg(self, model: osdl.OSDL) -> float:
        lists = model.recommend_users(list(self.items), AUDIENCE)
        return self.ndcg(self.table(lists, 1 / lists["rank"]))

    def best_peer_ndcg(self) -> float:
        """Who has had the item lately, plus a user's visits or events as a share of those of the most active user."""
        users, is_visit = self.users.get_indexer(self.train["user"]), ~self.train.duplicated(["user", "time"])
        days, results = (self.train["time"].max() - self.train["time"]).to_numpy() / DAY, []
        for half_life in (7, 30, 60, 120, 240, 1000):
            own = self.table(self.train, weights := np.exp2(-days / half_life))
            for activity in (np.bincount(users, weights * is_visit), np.bincount(users, weights)):
                results += [self.ndcg(own + weight * activity / activity.max()) for weight in (0.1, 0.3, 1, 3, 10)]
        return max(results)


def _print_costs(model: osdl.OSDL, baskets: list[Case]) -> None:
    """In processor time. The three calls take turns."""
    hundred = list(model.items_[:100])
    seconds = [
        (
            cpu_timed(partial(model.recommend, user))[1],
            cpu_timed(partial(model.related_items, given, user=user))[1],
            cpu_timed(partial(model.rerank, user, hundred))[1],
        )
        for user, given, _ in baskets[:300]
    ]
    one_list, basket, ordering = np.sum(seconds, axis=0)
    print_note(
        f"A basket costs {basket / one_list:.1f} times as much as one list, "
        f"and ordering 100 items {ordering / one_list:.1f} times."
    )


def pages(data: Path) -> None:
    """A shop's pages on Online Retail's next period, by nDCG@10, or nDCG@100 for audiences.

    Of a test basket with four items or more, three are given and the rest are wanted. For search results, 50 random
    items and one that the user goes on to buy are put in order. An audience is 100 users, for each item that has ten
    buyers or more. A peer gets its best setting on the test itself, which favours it.
    """
    task = next_period(retail_invoices(data).dropna(subset="user"))
    model = osdl.fit(task.train, session_column="session")
    baskets, rerankings = basket_cases(task.test), reranking_cases(task.train, task.test)
    ours = {
        "basket, anonymous": ndcg(baskets, lambda user, given: model.related_items(given)["item"]),
        "basket, signed in": ndcg(baskets, lambda user, given: model.related_items(given, user=user)["item"]),
        "search results": ndcg(rerankings, lambda user, given: model.rerank(user, given)["item"]),
    }
    print_header("page", "osdl", "peer")
    for page, peer in Peers(task.train).best(baskets, rerankings).items():
        print_row(page, f"{ours[page]:.4f}", f"{peer:.4f}")
    audiences = Audiences(task := TASKS["retail"][0](data))
    print_row("audience", f"{audiences.model_ndcg(osdl.fit(task.train)):.4f}", f"{audiences.best_peer_ndcg():.4f}")
    _print_costs(model, baskets)
