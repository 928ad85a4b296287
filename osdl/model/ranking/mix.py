"""The learned mix, which turns features into log(chance of rating) + power · log(chance of liking)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.model.corrections.network import Adam, Network
from osdl.model.ranking.features import FEATURES, PREDICTION, RELEVANCE

_CHOICE_PENALTY, _LIKING_PENALTY = 10, 20
_NEWTON_STEPS = 6
# A list is judged by its top, so the second fit favours the held-out ratings that the first one found likely.
_TOP_FOCUS = 0.2
# On fewer held-out ratings or users, a network learns mostly noise.
_NETWORK_RATINGS, _NETWORK_USERS = 1500, 200
# Users fall into bands by their number of ratings. The mix goes astray in a band of which it has seen too few.
_BAND_STARTS, _BAND_USERS = np.array([1, 3, 6, 12]), 50
_HIDDEN, _STEPS, _BATCH_USERS, _RATE, _WEIGHT_DECAY = 32, 400, 32, 0.015, 2.0


@dataclass(frozen=True)
class Examples:
    """Users × places on their shortlists, with a last axis for the features. `listed` is False past a list's end."""

    features: np.ndarray
    listed: np.ndarray
    rated: np.ndarray
    liked: np.ndarray
    history_sizes: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Mix:
    """Both chances are linear in the standardised features. A small network corrects the first."""

    centre: np.ndarray
    spread: np.ndarray
    choice: np.ndarray
    liking: np.ndarray
    liking_offset: np.ndarray
    power: np.ndarray
    hidden: np.ndarray
    hidden_offsets: np.ndarray
    output: np.ndarray
    band_users: np.ndarray

    @classmethod
    def prior(cls) -> Self:
        """Relevance times a logistic function of the predicted rating."""
        unit = np.eye(FEATURES, dtype=np.float32)
        return cls(
            centre=np.zeros(FEATURES, np.float32),
            spread=np.ones(FEATURES, np.float32),
            choice=unit[RELEVANCE],
            liking=2 * unit[PREDICTION],
            liking_offset=np.array(0.5, np.float32),
            power=np.array(1, np.float32),
            hidden=np.zeros((FEATURES, 0), np.float32),
            hidden_offsets=np.zeros(0, np.float32),
            output=np.zeros(0, np.float32),
            band_users=np.zeros(len(_BAND_STARTS) + 1, np.int64),
        )

    @classmethod
    def fit(cls, examples: Examples, seed: int) -> "Mix":
        """Shrunk towards the prior, which is what remains on very few ratings."""
        prior, listed, rated = cls.prior(), examples.listed, examples.rated
        some = slice(None, None, listed.size // 200_000 + 1)
        sample = examples.features[some][listed[some]].astype(np.float64)
        centre, spread = sample.mean(axis=0).astype(np.float32), np.maximum(sample.std(axis=0), 0.05).astype(np.float32)
        features = examples.features - centre
        features /= spread

        # Every user counts alike in nDCG, so a heavy rater's ratings weigh less.
        wanted = (rated / rated.sum(axis=1, keepdims=True) ** 0.3).astype(np.float32)
        start = prior.choice * spread
        choice = _fit_choice(features, listed, wanted, start, start, _NEWTON_STEPS)
        focused = wanted * _chances(features @ choice, listed) ** _TOP_FOCUS
        wanted = focused * (wanted.sum() / focused.sum())
        choice = _fit_choice(features, listed, wanted, start, choice, 2)

        start = np.append(prior.liking * spread, prior.liking_offset + prior.liking @ centre)
        liking = _fit_liking(features[rated], examples.liked[rated], start)
        mix = replace(
            prior, centre=centre, spread=spread, choice=choice, liking=liking[:-1], liking_offset=np.array(liking[-1])
        )
        mix = replace(mix, band_users=np.bincount(_bands(examples.history_sizes), minlength=len(prior.band_users)))
        if rated.sum() < _NETWORK_RATINGS or len(rated) < _NETWORK_USERS:
            return mix
        hidden, offsets, output, _ = _fit_network(features, listed, wanted, features @ choice, seed).parameters
        return replace(mix, hidden=hidden, hidden_offsets=offsets, output=output[:, 0].copy())

    def suits(self, history_sizes: np.ndarray) -> np.ndarray:
        """For each user, whether the mix learned from enough users with about as many ratings."""
        return self.band_users[_bands(history_sizes)] >= _BAND_USERS

    def logarithms(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the chance of rating, up to a constant for each user, and of the chance of liking."""
        standard = (features - self.centre) / self.spread
        hidden = standard @ self.hidden
        hidden += self.hidden_offsets
        choice = standard @ self.choice + np.maximum(hidden, 0, out=hidden) @ self.output
        return choice, -np.logaddexp(0, -(standard @ self.liking + self.liking_offset))

    def scores(self, features: np.ndarray) -> np.ndarray:
        choice, liking = self.logarithms(features)
        return choice + self.power * liking

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        arrays = {"band_users": cls.prior().band_users} | arrays  # the first files of format 2 lack it
        mix, width = cls(**arrays), len(arrays["output"])
        shapes = {name: array.shape for name, array in vars(cls.prior()).items()}
        shapes |= {"hidden": (FEATURES, width), "hidden_offsets": (width,), "output": (width,)}
        if {name: array.shape for name, array in arrays.items()} != shapes:
            raise ValueError("the mix does not fit its features")
        return mix


def _bands(history_sizes: np.ndarray) -> np.ndarray:
    return np.searchsorted(_BAND_STARTS, history_sizes, side="right")


def _chances(scores: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """A softmax over each user's list. Nothing falls into the slow subnormal range."""
    scores = np.where(listed, scores, -np.inf)
    chances = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -30)) * listed
    return chances / chances.sum(axis=1, keepdims=True)


def _fit_choice(
    features: np.ndarray, listed: np.ndarray, wanted: np.ndarray, prior: np.ndarray, weights: np.ndarray, steps: int
) -> np.ndarray:
    """A conditional logit of which shortlisted items each user rated, by Newton's method with backtracking."""
    flat, totals = features.reshape(-1, FEATURES), wanted.sum(axis=1)

    def assess(weights: np.ndarray) -> tuple[float, np.ndarray]:
        chances = _chances((flat @ weights).reshape(listed.shape), listed)
        misfit = -np.sum(wanted[wanted > 0] * np.log(chances[wanted > 0]), dtype=np.float64)
        return misfit + _CHOICE_PENALTY / 2 * np.sum((weights - prior) ** 2), chances

    loss, chances = assess(weights)
    for _ in range(steps):
        means, expected = (chances[:, None] @ features)[:, 0], (chances * totals[:, None]).ravel()
        scaled = flat * np.sqrt(expected)[:, None]
        curvature = scaled.T @ scaled - (means.T * totals) @ means + _CHOICE_PENALTY * np.eye(FEATURES)
        step = np.linalg.solve(curvature, (wanted.ravel() - expected) @ flat - _CHOICE_PENALTY * (weights - prior))
        for share in (1, 0.5, 0.25, 0.1, 0.02):
            trial = (weights + share * step).astype(np.float32)
            trial_loss, trial_chances = assess(trial)
            if trial_loss < loss:
                weights, loss, chances = trial, trial_loss, trial_chances
                break
    return weights


def _fit_liking(features: np.ndarray, liked: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """A logistic regression of whether a rated item was liked. The last weight is the offset."""
    inputs = np.column_stack([features, np.ones(len(features))])
    # The logistic's curvature is at most 1/4, so steps by that bound cannot overshoot.
    inverse = np.linalg.inv(inputs.T @ inputs / 4 + _LIKING_PENALTY * np.eye(len(prior)))
    weights = prior.astype(np.float64)
    for _ in range(30):
        chances = 0.5 + 0.5 * np.tanh(inputs @ weights / 2)
        weights += inverse @ ((liked - chances) @ inputs - _LIKING_PENALTY * (weights - prior))
    return weights.astype(np.float32)


def _fit_network(
    features: np.ndarray, listed: np.ndarray, wanted: np.ndarray, linear: np.ndarray, seed: int
) -> Network:
    random = np.random.default_rng([seed, 12])
    network = Network.initial([FEATURES, _HIDDEN, 1], random)
    optimiser = Adam(network, _WEIGHT_DECAY)
    for step in range(_STEPS):
        users = random.integers(len(features), size=_BATCH_USERS)
        layers = network.activations(features[users].reshape(-1, FEATURES))
        chances = _chances(layers[-1].reshape(_BATCH_USERS, -1) + linear[users], listed[users])
        upstream = (chances * wanted[users].sum(axis=1, keepdims=True) - wanted[users]) / _BATCH_USERS
        optimiser.step(network.gradients(layers, upstream.reshape(-1, 1)), _RATE * (1 - step / _STEPS))
    return network
