"""The variational trainer in plain float64 NumPy, one row at a time. The kernels are tested against it."""

import numpy as np


def posterior(ratings, means, covariances, weights, precision, prior_mean):
    """One row's mean, covariance and expected squared error. The other side's rows are (bias, atoms)."""
    z = np.column_stack([np.ones(len(means)), means[:, 1:]])
    spread = covariances.copy()
    spread[:, 0], spread[:, :, 0] = 0, 0
    with_bias = covariances[:, 0] * (np.arange(z.shape[1]) > 0)
    second = np.einsum("n,ni,nj->ij", weights, z, z) + np.einsum("n,nij->ij", weights, spread)
    pull = (weights * (ratings - means[:, 0])) @ z - weights @ with_bias
    covariance = np.linalg.inv(precision + second)
    mean = covariance @ (pull + precision @ prior_mean)
    constant = weights @ ((ratings - means[:, 0]) ** 2 + covariances[:, 0, 0])
    return mean, covariance, constant - 2 * pull @ mean + np.sum(second * (covariance + np.outer(mean, mean)))


def user_posterior(ratings, means, covariances, noise, precision, prior_mean, groups, kappa, eta):
    """With the user's own noise and group penalty. Also returns their weight."""
    ones = np.ones(len(ratings))
    mean, covariance, error = posterior(ratings, means, covariances, ones / noise, precision, prior_mean)
    weight = (len(ratings) + 20) / (error + 20)
    norms = np.sqrt(groups**2 @ (mean**2 + np.diag(covariance))[1:])
    z = np.maximum(norms ** (2 - eta) * (norms**eta).sum() ** ((eta - 1) / eta), 1e-5)
    penalty = np.diag([0, *(kappa * (groups**2).T @ (1 / z))])
    # The penalty pulls towards zero, and not towards the prior mean.
    shrunk = np.linalg.solve(precision + penalty, precision @ prior_mean)
    return *posterior(ratings, means, covariances, ones * weight / noise, precision + penalty, shrunk), weight


def fit_prior(means, covariances, features, weights, precision, first_variances, ridge):
    """Two preconditioned conjugate-gradient steps on the map, with the means following. Then the precision."""

    def follow(change):
        return np.einsum("nij,nj->ni", covariances, features @ change.T @ precision)

    def curvature(change):
        return precision @ ((features @ change.T - follow(change)).T @ features + ridge * change)

    def precondition(gradient):
        return np.linalg.solve(precision, gradient) @ np.linalg.inv(
            features.T @ features + ridge * np.eye(len(weights.T))
        )

    gradient = precision @ ((means - features @ weights.T).T @ features - ridge * weights)
    first = precondition(gradient)
    krylov = [first, precondition(curvature(first))]
    system = [[np.vdot(left, curvature(right)) for right in krylov] for left in krylov]
    change = np.tensordot(np.linalg.solve(system, [np.vdot(each, gradient) for each in krylov]), krylov, 1)
    means, weights = means + follow(change), weights + change
    gaps = means - features @ weights.T
    scatter = gaps.T @ gaps + covariances.sum(axis=0) + ridge * weights @ weights.T + 30 * np.diag(first_variances)
    return means, weights, np.linalg.inv(scatter / (len(means) + 30))


def train(table, dictionary, features, groups, kappa, eta, ridge, rounds):
    """The items' means and the noise, from standardised ratings (users × items, NaN where not rated)."""
    size, rated = dictionary.shape[1] + 1, ~np.isnan(table)
    variances = np.array([0.2, *[np.sqrt(0.3 / (size - 1))] * (size - 1)])
    maps, precisions = [np.zeros((size, each.shape[1])) for each in features], [np.diag(1 / variances)] * 2
    items, item_spreads = np.pad(dictionary, [(0, 0), (1, 0)]), np.zeros((len(dictionary), size, size))
    noise = 0.3
    for number in range(rounds):
        found = []
        for row, seen, prior_mean in zip(table, rated, features[0] @ maps[0].T, strict=True):
            given = (row[seen], items[seen], item_spreads[seen])
            if number < 3:
                found.append((*posterior(*given, np.ones(seen.sum()) / noise, precisions[0], prior_mean), 1))
            else:
                found.append(user_posterior(*given, noise, precisions[0], prior_mean, groups, kappa, eta))
        users, user_spreads, errors, weights = map(np.array, zip(*found, strict=True))
        users, maps[0], precisions[0] = fit_prior(
            users, user_spreads, features[0], maps[0], precisions[0], variances, ridge
        )
        if number >= 2:
            noise *= errors.sum() / rated.sum()
        found = [
            posterior(column[seen], users[seen], user_spreads[seen], weights[seen] / noise, precisions[1], prior_mean)
            for column, seen, prior_mean in zip(table.T, rated.T, features[1] @ maps[1].T, strict=True)
        ]
        items, item_spreads, _ = map(np.array, zip(*found, strict=True))
        items, maps[1], precisions[1] = fit_prior(
            items, item_spreads, features[1], maps[1], precisions[1], variances, ridge
        )
    return items, noise
