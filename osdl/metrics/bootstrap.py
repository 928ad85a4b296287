"""How sure a measure is, and whether two models really differ: the bootstrap over users."""

from collections.abc import Mapping

import numpy as np

RESAMPLES = 1000
_MOST_DRAWN = 2000


def paired_differences(
    users: np.ndarray, errors: Mapping[str, np.ndarray], reference: str, metric: str = "rmse", seed: int = 0
) -> dict[str, tuple[float, float, float]]:
    """For each model, its error minus the reference's, then the ends of a 95% interval for that difference.

    `errors` holds each model's prediction errors on the same ratings, and `users` numbers those ratings' users.
    Users are resampled whole, because one user's errors go together.
    """
    power = 2 if metric == "rmse" else 1
    sums = np.stack([np.bincount(users), *(np.bincount(users, np.abs(each) ** power) for each in errors.values())])
    sums = sums[:, sums[0] > 0]
    random, count = np.random.default_rng(seed), sums.shape[1]
    draws = (
        sums @ np.bincount(random.integers(count, size=count), minlength=count).astype(float) for _ in range(RESAMPLES)
    )
    totals = np.stack([sums.sum(axis=1), *draws])
    scores = (totals[:, 1:] / totals[:, :1]) ** (1 / power)
    differences = scores - scores[:, [list(errors).index(reference)]]
    low, high = np.quantile(differences[1:], [0.025, 0.975], axis=0)
    return {
        name: (float(differences[0, index]), float(low[index]), float(high[index])) for index, name in enumerate(errors)
    }


def resampled_sums(by_user: np.ndarray, seed: int = 0) -> np.ndarray:
    """The sums of a table's rows, which have a column for each user, in each of RESAMPLES draws of the users.

    Very many users are drawn in random groups, which gives the same spread for a fixed cost.
    """
    random, count = np.random.default_rng(seed), by_user.shape[1]
    if count > _MOST_DRAWN:
        groups, count = random.permutation(count) % _MOST_DRAWN, _MOST_DRAWN
        by_user = np.stack([np.bincount(groups, row) for row in by_user])
    draws = [np.bincount(random.integers(count, size=count), minlength=count) for _ in range(RESAMPLES)]
    return by_user @ np.array(draws, float).T


def interval(resampled: np.ndarray) -> list[float]:
    """The ends of a 95% interval."""
    return np.quantile(resampled, [0.025, 0.975]).tolist()
