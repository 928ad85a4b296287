"""Solving for users' posteriors. Unlike an item, a user has their own noise variance and a group penalty."""

from functools import lru_cache

import numpy as np

from osdl.ratings.kernels.coding import EPSILON
from osdl.ratings.settings import Settings
from osdl.ratings.structures import Structure
from osdl.ratings.trainers.variational.posteriors import Posteriors

# A user's noise variance is shrunk to the global one, which counts as this many ratings.
NOISE_PRIOR_RATINGS = 20


@lru_cache(maxsize=8)
def _squared_weights(structure: Structure) -> np.ndarray:
    return (structure.weight_matrix() ** 2).astype(np.float32)


def group_penalty(settings: Settings, users: Posteriors) -> np.ndarray:
    """The paper's reweighting κζ, from the codes' second moments. The bias is not penalised."""
    squared, eta = _squared_weights(settings.structure), settings.eta
    moments = users.means**2 + users.variances()
    norms = np.maximum(squared @ moments[1:], 1e-30)
    powers = np.sqrt(np.sqrt(norms)) if eta == 0.5 else norms ** (eta / 2)
    with np.errstate(over="ignore"):
        z = norms / powers * powers.sum(axis=0) ** ((eta - 1) / eta)
        moments[0], moments[1:] = 0, np.minimum(settings.kappa * (squared.T @ (1 / np.maximum(z, EPSILON))), 1e15)
    return moments


def solve_users(
    users: Posteriors,
    evidence: np.ndarray,
    counts: np.ndarray,
    noise: float,
    precision: np.ndarray,
    prior_means: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """Solve once to learn each user's noise and penalty, and again with them. Nothing is carried between rounds."""
    users.weights = np.ones_like(users.weights)
    errors = users.solve(evidence, noise, precision, prior_means)
    users.weights = (counts + NOISE_PRIOR_RATINGS) / (errors / np.float32(noise) + NOISE_PRIOR_RATINGS)
    return users.solve(evidence, noise, precision, prior_means, group_penalty(settings, users))
