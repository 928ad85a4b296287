"""The peers for lists, each with the settings that are tried, and the measuring of any model's lists."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

import osdl
from benchmarks.measuring import is_installed
from benchmarks.protocols import Task
from osdl.core.rows import Rows
from osdl.metrics.ranking import list_measures

# From users' indices to their scores of all items.
Scorer = Callable[[np.ndarray], np.ndarray]
# EASE inverts a matrix of items by items, so on a log with a larger catalogue it covers the most used.
EASE_ITEMS = 13_000


class Matrices:
    """Users and items by index, and the test items that lists of `k` should hold. `judged` are the users with any."""

    def __init__(self, users: pd.Index, items: pd.Index, test: pd.DataFrame, k: int) -> None:
        self.users, self.items, self.k = users, items, k
        relevant = Rows.from_entries(*self._indices(test), np.ones(len(test)), len(users))
        self.judged = np.flatnonzero(relevant.counts)
        self.relevant = relevant.take(self.judged)

    def _indices(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return self.users.get_indexer(frame["user"]), self.items.get_indexer(frame["item"])

    def counts(self, frame: pd.DataFrame) -> Any:
        """A sparse matrix of users × items, with the number of rows of each pair."""
        frame = frame[frame["item"].isin(self.items)]
        ones = np.ones(len(frame), np.float32)
        return sparse.csr_matrix((ones, self._indices(frame)), shape=(len(self.users), len(self.items)))

    def final_scores(self, scores: np.ndarray, users: np.ndarray) -> np.ndarray:
        """A peer's scores for these users, with -inf for the items that may not be listed."""
        raise NotImplementedError

    def measure(self, scorer: Scorer) -> dict[str, float]:
        """The measures of a peer's lists."""
        lists = []
        for users in np.array_split(self.judged, len(self.judged) // 500 + 1):
            scores = self.final_scores(scorer(users), users)
            best = np.argpartition(scores, -self.k, axis=1)[:, -self.k :]
            lists.append(np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, axis=1)), axis=1))
        return list_measures(np.concatenate(lists), self.relevant, len(self.items))

    def measure_model(self, model: osdl.OSDL, **options: Any) -> dict[str, float]:
        """The measures of the lists that `model.recommend` gives with these options."""
        users = self.users[self.judged]
        found, lists = model.recommend(users, self.k, **options), np.full((len(users), self.k), -1)
        lists[users.get_indexer(found["user"]), found["rank"] - 1] = self.items.get_indexer(found["item"])
        return list_measures(lists, self.relevant, len(self.items))


class LogMatrices(Matrices):
    """A task on a log. Where users repeat themselves, a peer's lists may hold what they have had."""

    def __init__(self, task: Task) -> None:
        users, items = pd.Index(task.history["user"].unique()), pd.Index(task.train["item"].unique())
        super().__init__(users, items, task.test.drop_duplicates(["user", "item"]), task.k)
        self.task, self.train, self.history = task, self.counts(task.train), self.counts(task.history)
        self.repeats = self.train.nnz < 0.95 * len(task.train)

    @cached_property
    def gram(self) -> tuple[np.ndarray, np.ndarray]:
        head = np.argsort(-self.train.getnnz(axis=0))[:EASE_ITEMS]
        chosen = self.train[:, head].sign()
        return head, (chosen.T @ chosen).toarray()

    def final_scores(self, scores: np.ndarray, users: np.ndarray) -> np.ndarray:
        if not self.repeats:
            scores[self.history[users].nonzero()] = -np.inf
        return scores


class RatingMatrices(Matrices):
    """Ratings to learn from, and later ones whose liked items should be listed."""

    def __init__(self, known: pd.DataFrame, later: pd.DataFrame, liked: float) -> None:
        self.known, later = known, later[later["rating"] >= liked]
        users, items = pd.Index(np.union1d(known["user"], later["user"])), pd.Index(np.unique(known["item"]))
        super().__init__(users, items, later, k=10)
        self.inputs = {"rated": self.counts(known), "liked": self.counts(known[known["rating"] >= liked])}
        self.likes = np.asarray(self.inputs["liked"].sum(axis=0)).ravel()

    def final_scores(self, scores: np.ndarray, users: np.ndarray) -> np.ndarray:
        """Ties go to the most liked item, which gives a peer a sensible list for a user that it does not know."""
        scores = scores + 1e-12 * self.likes.astype(np.float64)
        scores[self.inputs["rated"][users].nonzero()] = -np.inf
        return scores

    def measure_model(self, model: osdl.OSDL, **options: Any) -> dict[str, float]:
        # Given as history, just these ratings count as already rated, as they do for the peers. Rating an item that no
        # model knows does the same for a user who has none.
        nothing = pd.DataFrame({"user": self.users[self.judged], "item": -1, "rating": model.scale_[0]})
        return super().measure_model(model, history=pd.concat([self.known, nothing]), **options)


def recent_favourites(data: LogMatrices, share: float) -> Scorer:
    train = data.task.train
    if "time" in train:
        train = train[train["time"] >= train["time"].quantile(1 - share)]
    counts = np.bincount(data.items.get_indexer(train["item"]), minlength=len(data.items)).astype(np.float32)
    return lambda users: np.tile(counts / (counts.max() + 1), (len(users), 1))


def buy_again(data: LogMatrices, share: float) -> Scorer:
    favourites = recent_favourites(data, share)
    return lambda users: data.history[users].toarray() + favourites(users)


def ease_on_log(data: LogMatrices, penalty: float) -> Scorer:
    head, gram = data.gram
    weights = linalg.inv(gram + penalty * np.eye(len(gram), dtype=np.float32), overwrite_a=True, assume_a="pos")
    weights = np.ascontiguousarray(weights / -np.diag(weights))
    np.fill_diagonal(weights, 0)

    def scores(users: np.ndarray) -> np.ndarray:
        whole = np.full((len(users), len(data.items)), -1, np.float32)
        whole[:, head] = data.history[users][:, head].sign() @ weights
        return whole

    return scores


def most_liked(data: RatingMatrices) -> Scorer:
    return lambda users: np.zeros((len(users), len(data.items)))


def ease_on_ratings(data: RatingMatrices, inputs: str, penalty: float) -> Scorer:
    """On all items. With fewer users than items, the Woodbury identity gives the same scores more cheaply."""
    matrix = data.inputs[inputs]
    by_users = matrix.shape[0] < matrix.shape[1]
    gram = (matrix @ matrix.T if by_users else matrix.T @ matrix).toarray()
    gram[np.diag_indices_from(gram)] += penalty
    inverse = linalg.inv(gram, overwrite_a=True, assume_a="pos")
    if not by_users:
        return lambda users: -(matrix[users] @ inverse) / np.diag(inverse)
    solved = (matrix.T @ inverse).T
    diagonal = 1 - np.asarray(matrix.multiply(solved).sum(axis=0)).ravel()
    return lambda users: (matrix[users] @ matrix.T).toarray() @ solved / diagonal


def fitted_als(matrix: Any, history: Any = None, **settings: Any) -> Any:
    """implicit's ALS. If `history` holds more than `matrix`, the users' factors are fitted to that."""
    from implicit.cpu.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(**settings, random_state=0)
        model.fit(matrix, show_progress=False)
        if history is not None and history.nnz > matrix.nnz:
            model.partial_fit_users(np.arange(history.shape[0]), history)
    return model


def _factor_scorer(model: Any) -> Scorer:
    return lambda users: model.user_factors[users] @ model.item_factors.T


def als_on_log(data: LogMatrices, **settings: Any) -> Scorer:
    return _factor_scorer(fitted_als(data.train, data.history, **settings))


def als_on_ratings(data: RatingMatrices, inputs: str, **settings: Any) -> Scorer:
    return _factor_scorer(fitted_als(data.inputs[inputs], **settings))


class Peer(NamedTuple):
    """A function from matrices and settings to a scorer, and the values that are tried for each setting."""

    scorer: Callable[..., Scorer]
    axes: dict[str, tuple[Any, ...]]

    def measure(self, data: Matrices, settings: dict[str, Any]) -> dict[str, float]:
        return data.measure(self.scorer(data, **settings))

    def best_settings(self, data: Matrices) -> dict[str, Any]:
        grid = (dict(zip(self.axes, values, strict=True)) for values in product(*self.axes.values()))
        return max(grid, key=lambda settings: self.measure(data, settings)["ndcg"])


LOG_PEERS = {
    "recent favourites": Peer(recent_favourites, {"share": (0.02, 0.1, 1)}),
    "buy again": Peer(buy_again, {"share": (0.02, 0.1, 1)}),
    "EASE": Peer(ease_on_log, {"penalty": (30, 150, 1000)}),
    "ALS": Peer(als_on_log, {"factors": (32, 128), "regularization": (1, 10, 100), "alpha": (1, 8, 64)}),
}
RATING_PEERS = {
    "EASE": Peer(ease_on_ratings, {"inputs": ("rated", "liked"), "penalty": (30, 100, 300, 1000, 3000)}),
    "ALS": Peer(
        als_on_ratings,
        {"inputs": ("rated", "liked"), "factors": (16, 64), "regularization": (10, 30, 100), "alpha": (1, 4, 16)},
    ),
    "the most liked items": Peer(most_liked, {}),
}


def usable(peers: dict[str, Peer]) -> dict[str, Peer]:
    """The peers, less ALS if its library is missing."""
    return {name: peer for name, peer in peers.items() if name != "ALS" or is_installed("implicit")}
