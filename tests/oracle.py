"""The method in plain float64 NumPy, straight from the paper's equations. The kernels are tested against it."""

import numpy as np


def code(dictionary, ratings, weights, kappa, eta=0.5, iterations=5, ridge=0.0):
    """One user's α. `ratings` has NaN where not rated, and `weights` is groups × atoms."""
    observed = ~np.isnan(ratings)
    rows = dictionary[observed]
    gram, right, squared = rows.T @ rows, rows.T @ ratings[observed], weights**2
    prior = ridge * np.sqrt(observed.sum() + 20)
    alpha = right
    for _ in range(iterations):
        norms = np.sqrt(squared @ alpha**2)
        omega = max((norms**eta).sum() ** (1 / eta), 1e-100)
        z = np.maximum(norms ** (2 - eta) * omega ** (eta - 1), 1e-5)
        alpha = np.linalg.solve(gram + np.diag(kappa * (squared.T @ (1 / z)) + prior), right)
    return alpha


def learn(dictionary, ratings, weights, kappa, rho, batch_size, eta=0.5):
    """The dictionary after the rows of `ratings`, in order, with C, B and e kept apart as in the paper."""
    D = dictionary.copy()
    C, B, e = np.zeros_like(D), np.zeros_like(D), np.zeros_like(D)
    for t, first in enumerate(range(0, len(ratings), batch_size), 1):
        batch = ratings[first : first + batch_size]
        alphas = np.array([code(D, user, weights, kappa, eta) for user in batch])
        observed, values = ~np.isnan(batch).T, np.nan_to_num(batch).T
        decay = (1 - 1 / t) ** rho
        C, B, e = decay * C + observed @ alphas**2, decay * B + values @ alphas, decay * e
        for _ in range(5):
            for j in range(D.shape[1]):
                e_j = e[:, j] + (observed * (D @ alphas.T)) @ alphas[:, j]
                u = D[:, j] + np.divide(B[:, j] - e_j, C[:, j], out=np.zeros(len(D)), where=C[:, j] > 0)
                D[:, j] = u / max(1, np.linalg.norm(u))
        e = e + (observed * (D @ alphas.T)) @ alphas
    return D


def correct(dictionary, alpha, ratings, item, scheme, beta, gamma0, gamma1):
    """The corrected prediction of one item."""
    others = [j for j in np.flatnonzero(~np.isnan(ratings)) if j != item]
    rows, target = dictionary[others], dictionary[item]
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(target)
    if scheme.startswith("S1"):
        similarity = (np.maximum(0, rows @ target) / lengths) ** beta
    else:
        similarity = (((rows - target) ** 2).sum(axis=1) / lengths) ** -beta
    mean = similarity @ (rows @ alpha - ratings[others]) / similarity.sum() if similarity.sum() else 0
    return gamma0 * (target @ alpha) + gamma1 * mean


def learn_with_ridge(dictionary, ratings, weights, kappa, rho, batch_size, ridge):
    """The ridge trainer: each rating shrinks its item's row by its share of the prior, then takes a Newton step."""
    D, C = dictionary.copy(), np.zeros_like(dictionary)
    counts = (~np.isnan(ratings)).sum(axis=0)
    priors = ridge * np.sqrt(counts + 20)
    for t, first in enumerate(range(0, len(ratings), batch_size), 1):
        batch = ratings[first : first + batch_size]
        alphas = [code(D, user, weights, kappa, ridge=ridge) for user in batch]
        C *= (1 - 1 / t) ** rho
        for alpha, user in zip(alphas, batch, strict=True):
            for item in np.flatnonzero(~np.isnan(user)):
                share = priors[item] / counts[item]
                C[item] += share
                rates = 1 / (C[item] + priors[item] / 2)
                D[item] -= share * rates * D[item]
                D[item] += rates * alpha * (user[item] - D[item] @ alpha) / (1 + rates @ alpha**2)
                C[item] += alpha**2
    return D
