"""Confidence intervals for metrics and for differences between models, by the bootstrap over users."""

from collections.abc import Mapping

import numpy as np

RESAMPLES = 1000
_MOST_DRAWN = 2000
POWERS = {"rmse": 2, "mae": 1}


def paired_differences(
    users: np.ndarray, errors: Mapping[str, np.ndarray], reference: str, metric: str = "rmse", seed: int = 0
) -> dict[str, tuple[float, float, float]]:
    """For each model, its error minus the reference's, then the ends of a 95% interval for that difference.

    `errors` holds each model's prediction errors on the same ratings, and `users` numbers those ratings' users.
    Users are resampled whole, because one user's errors go together.
    """
    counts = np.bincount(users)
    sums = {name: np.bincount(users, np.abs(each) ** POWERS[metric])[counts > 0] for name, each in errors.items()}
    return differences_of_sums(counts[counts > 0], sums, reference, metric, seed)


def differences_of_sums(
    counts: np.ndarray, errors: Mapping[str, np.ndarray], reference: str, metric: str, seed: int
) -> dict[str, tuple[float, float, float]]:
    """As `paired_differences`, from each user's or group's count of ratings and sum of squared or absolute errors."""
    sums = np.stack([counts, *errors.values()])
    random, count = np.random.default_rng(seed), sums.shape[1]
    draws = (
        sums @ np.bincount(random.integers(count, size=count), minlength=count).astype(float) for _ in range(RESAMPLES)
    )
    totals = np.stack([sums.sum(axis=1), *draws])
    scores = (totals[:, 1:] / totals[:, :1]) ** (1 / POWERS[metric])
    differences = scores - scores[:, [list(errors).index(reference)]]
    low, high = np.quantile(differences[1:], [0.025, 0.975], axis=0)
    return {
        name: (float(differences[0, index]), float(low[index]), float(high[index])) for index, name in enumerate(errors)
    }


def user_groups(count: int, random: np.random.Generator) -> np.ndarray:
    """The group in which each user is resampled. Grouping very many users gives the same spread at a fixed cost."""
    return random.permutation(count) % _MOST_DRAWN if count > _MOST_DRAWN else np.arange(count)


def resampled_sums(by_user: np.ndarray, seed: int = 0) -> np.ndarray:
    """Bootstrap the row sums of a table that has a column for each user. The result is rows × RESAMPLES."""
    random = np.random.default_rng(seed)
    groups = user_groups(by_user.shape[1], random)
    by_group = np.stack([np.bincount(groups, row) for row in by_user])
    count = by_group.shape[1]
    draws = [np.bincount(random.integers(count, size=count), minlength=count) for _ in range(RESAMPLES)]
    return by_group @ np.array(draws, float).T


def interval(resampled: np.ndarray) -> list[float]:
    """The ends of a 95% interval."""
    return np.quantile(resampled, [0.025, 0.975]).tolist()
