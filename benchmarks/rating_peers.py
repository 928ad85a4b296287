"""The peers for predicted ratings. Each is fitted on training ratings, and predicts some pairs."""

from typing import Any

import numpy as np
import pandas as pd


def _clipped(predictions: Any, train: pd.DataFrame) -> np.ndarray:
    return np.clip(np.asarray(predictions, float), train["rating"].min(), train["rating"].max())


def lenskit_biased_mf(train: pd.DataFrame, pairs: pd.DataFrame) -> np.ndarray:
    """Predictions come straight from the factors, which is quicker than LensKit's own batch runner."""
    from lenskit.als import BiasedMFScorer
    from lenskit.data import from_interactions_df
    from lenskit.training import TrainingOptions

    scorer = BiasedMFScorer(embedding_size=100, epochs=10, regularization=0.3)
    scorer.train(
        from_interactions_df(train.rename(columns={"user": "user_id", "item": "item_id"})), TrainingOptions(rng=0)
    )
    users, items = scorer.users.numbers(pairs["user"].to_numpy()), scorer.items.numbers(pairs["item"].to_numpy())
    bias = scorer.bias.global_bias + scorer.bias.user_biases[users] + scorer.bias.item_biases[items]
    return _clipped(bias + np.einsum("ij,ij->i", scorer.user_embeddings[users], scorer.item_embeddings[items]), train)


def surprise_knn(train: pd.DataFrame, pairs: pd.DataFrame) -> np.ndarray:
    from surprise import Dataset, KNNBaseline, Reader

    algorithm = KNNBaseline(k=30, sim_options={"name": "pearson_baseline", "user_based": False}, verbose=False)
    reader = Reader(rating_scale=(train["rating"].min(), train["rating"].max()))
    algorithm.fit(Dataset.load_from_df(train[["user", "item", "rating"]], reader).build_full_trainset())
    return np.array(
        [algorithm.predict(user, item).est for user, item in zip(pairs["user"], pairs["item"], strict=True)]
    )


def gaussian(train: pd.DataFrame, pairs: pd.DataFrame, rounds: int = 12) -> np.ndarray:
    """A full-covariance Gaussian over the items, fitted by expectation-maximisation."""
    table = train.pivot(index="user", columns="item", values="rating")
    ratings = table.to_numpy()
    blank, (users, items) = np.isnan(ratings), ratings.shape
    mean, covariance = np.nanmean(ratings, axis=0), table.cov().to_numpy()
    values, vectors = np.linalg.eigh(covariance)
    covariance = vectors * np.maximum(values, 1) @ vectors.T  # pairwise covariances need not be positive definite
    gaps = blank.sum(axis=1)
    for _ in range(rounds + 1):
        precision = np.linalg.inv(covariance)
        filled, uncertainty = np.nan_to_num(ratings - mean), np.zeros(items * items)
        pull = filled @ precision
        for count in np.unique(gaps[gaps > 0]):  # users with equally many blanks are solved together
            rows = np.flatnonzero(gaps == count)[:, None]
            columns = np.nonzero(blank[rows[:, 0]])[1].reshape(-1, count)
            cells = columns[:, :, None] * items + columns[:, None, :]
            conditional = np.linalg.inv(precision.ravel()[cells])
            filled[rows, columns] = -np.einsum("uij,uj->ui", conditional, pull[rows, columns])
            uncertainty += np.bincount(cells.ravel(), conditional.ravel(), items * items)
        filled += mean
        mean = filled.mean(axis=0)
        covariance = ((filled - mean).T @ (filled - mean) + uncertainty.reshape(items, items)) / users
    return _clipped(filled[table.index.get_indexer(pairs["user"]), table.columns.get_indexer(pairs["item"])], train)


def myfm_regressor(train: pd.DataFrame, pairs: pd.DataFrame) -> np.ndarray:
    """A Bayesian factorisation machine of rank 10, after 200 Gibbs sweeps, given who rated what on both sides."""
    import myfm
    from scipy import sparse

    both = pd.concat([train, pairs])
    (users, user_ids), (items, item_ids) = pd.factorize(both["user"]), pd.factorize(both["item"])
    size, shape = len(train), (len(user_ids), len(item_ids))
    rated = sparse.csr_matrix((np.ones(size), (users[:size], items[:size])), shape=shape)

    def features(matrix: Any) -> Any:
        scaled = sparse.diags(np.maximum(matrix.getnnz(axis=1), 1) ** -0.5) @ matrix
        return sparse.hstack([sparse.identity(matrix.shape[0]), scaled], format="csr")

    sides = [(users, features(rated)), (items, features(rated.T.tocsr()))]
    blocks = [[myfm.RelationBlock(ids[part], side) for ids, side in sides] for part in (slice(size), slice(size, None))]
    machine = myfm.MyFMRegressor(rank=10, random_seed=0)
    groups = [shape[0], shape[1], shape[1], shape[0]]
    machine.fit(None, train["rating"].to_numpy(), X_rel=blocks[0], n_iter=200, n_kept_samples=195, group_shapes=groups)
    return _clipped(machine.predict(None, X_rel=blocks[1]), train)


# For each peer on Jester: the module that it needs, and its predictions.
LIBRARY_PEERS = {"LensKit BiasedMF": ("lenskit", lenskit_biased_mf), "Surprise KNNBaseline": ("surprise", surprise_knn)}
