"""The second stage, which turns features into log(chance of rating) + power · log(chance of liking).

The softmax over a list is ListNet's (Cao et al., 2007).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.system.threads import map_blocks
from osdl.ranking.settings import RankerSettings
from osdl.ratings.corrections.network import Adam, Network

_LIKING_PENALTY = 20
_NEWTON_STEPS = 6
# On fewer held-out ratings or users, a network learns mostly noise.
_NETWORK_RATINGS, _NETWORK_USERS = 1500, 200
# Users fall into bands by their number of ratings. The second stage goes astray in a band of which it has seen too few.
_BAND_STARTS, _BAND_USERS = np.array([1, 3, 6, 12]), 50
_BATCH_USERS = 32
# A sampled fit gives the linear part at most this many lists, and judges the networks on every tenth.
_LINEAR_LISTS, _JUDGED_EVERY, _FEW_LISTS = 2000, 10, 2000


@dataclass(frozen=True)
class Examples:
    """Users × places on their shortlists, with a last axis for the features.

    `offsets` is the logarithm of how many shortlisted items each stands for, and minus infinity past a list's end.
    `wanted` is above 0 for the items that the user went on to choose.
    """

    features: np.ndarray
    offsets: np.ndarray
    wanted: np.ndarray
    liked: np.ndarray
    items: np.ndarray
    history_sizes: np.ndarray

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True, kw_only=True)
class SecondStage:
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
    def prior(cls, names: Sequence[str]) -> Self:
        """Relevance times a logistic function of the predicted rating."""
        count, named = len(names), np.array(names)
        return cls(
            centre=np.zeros(count, np.float32),
            spread=np.ones(count, np.float32),
            choice=(named == "relevance").astype(np.float32),
            liking=2 * (named == "predicted_rating.margin").astype(np.float32),
            liking_offset=np.array(0.5, np.float32),
            power=np.array(1, np.float32),
            hidden=np.zeros((count, 0), np.float32),
            hidden_offsets=np.zeros(0, np.float32),
            output=np.zeros(0, np.float32),
            band_users=np.zeros(len(_BAND_STARTS) + 1, np.int64),
        )

    @classmethod
    def fit(cls, examples: Examples, settings: RankerSettings, seed: int, *, liking: bool) -> "SecondStage":
        """Shrunk towards the prior, which is what remains on very few lists. It standardises the features in place."""
        prior, features, offsets = cls.prior(settings.features), examples.features, examples.offsets
        some, rated = slice(None, None, offsets.size // 200_000 + 1), examples.wanted > 0
        centre, spread = _centre_and_spread(features[some], offsets[some] > -np.inf)
        features -= centre
        features /= spread

        # Every user counts alike in nDCG, so a heavy user's choices weigh less.
        wanted = (examples.wanted / rated.sum(axis=1, keepdims=True) ** settings.evenness).astype(np.float32)
        some = slice(None, None, len(rated) // _LINEAR_LISTS + 1 if settings.sampled else 1)
        start, lists = prior.choice * spread, (np.ascontiguousarray(features[some]), offsets[some])
        choice = _fit_choice(*lists, wanted[some], start, start, _NEWTON_STEPS, settings.ridge)
        # A list is judged by its top, so the second fit favours the choices that the first one found likely.
        focused = wanted * _chances(features @ choice, offsets) ** settings.top_focus
        wanted = focused * (wanted.sum() / focused.sum())
        choice = _fit_choice(*lists, wanted[some], start, choice, 2, settings.ridge)

        bands = np.bincount(_bands(examples.history_sizes), minlength=len(prior.band_users))
        if settings.sampled:  # there the plain order is so much weaker that the next bands' users will do as well
            bands[1:] = np.convolve(bands[1:], np.ones(3, int), "same")
        second_stage = replace(prior, centre=centre, spread=spread, choice=choice, band_users=bands)
        if liking:
            start = np.append(prior.liking * spread, prior.liking_offset + prior.liking @ centre)
            weights = _fit_liking(features[rated], examples.liked[rated], start)
            second_stage = replace(second_stage, liking=weights[:-1], liking_offset=np.array(weights[-1]))
        if rated.sum() < _NETWORK_RATINGS or len(rated) < _NETWORK_USERS:
            return second_stage
        return replace(second_stage, **_fit_networks(features, offsets + features @ choice, wanted, settings, seed))

    def has_learned_for(self, history_sizes: np.ndarray) -> np.ndarray:
        """For each user, whether the second stage learned from enough users with about as many ratings."""
        return self.band_users[_bands(history_sizes)] >= _BAND_USERS

    def logarithms(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the chance of rating, up to a constant for each user, and of liking, from standardised features."""
        hidden = standard @ self.hidden
        hidden += self.hidden_offsets
        choice = standard @ self.choice + np.maximum(hidden, 0, out=hidden) @ self.output
        return choice, -np.logaddexp(0, -(standard @ self.liking + self.liking_offset))

    def scores(self, features: np.ndarray) -> np.ndarray:
        choice, liking = self.logarithms((features - self.centre) / self.spread)
        return choice + self.power * liking

    @classmethod
    def from_arrays(cls, arrays: Arrays, names: Sequence[str]) -> Self:
        arrays = {"band_users": cls.prior(names).band_users} | arrays  # the first files of format 2 lack it
        second_stage, width = cls(**arrays), len(arrays["output"])
        shapes = {name: array.shape for name, array in vars(cls.prior(names)).items()}
        shapes |= {"hidden": (len(names), width), "hidden_offsets": (width,), "output": (width,)}
        if {name: array.shape for name, array in arrays.items()} != shapes:
            raise ValueError("the second stage does not fit its features")
        return second_stage


def _bands(history_sizes: np.ndarray) -> np.ndarray:
    return np.searchsorted(_BAND_STARTS, history_sizes, side="right")


def _centre_and_spread(features: np.ndarray, is_listed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few lists at a time, since a copy of all in double precision takes longer than the sums."""
    sums = np.zeros((2, features.shape[2]))
    for first in range(0, len(features), _BATCH_USERS):
        block = features[first : first + _BATCH_USERS][is_listed[first : first + _BATCH_USERS]].astype(np.float64)
        sums += block.sum(axis=0), np.einsum("ij,ij->j", block, block)
    mean, square = sums / np.count_nonzero(is_listed)
    return mean.astype(np.float32), np.sqrt(np.maximum(square - mean**2, 0.05**2)).astype(np.float32)


def _chances(scores: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A softmax over each user's list. Nothing falls into the slow subnormal range."""
    scores = scores + offsets
    chances = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -30)) * (offsets > -np.inf)
    return chances / chances.sum(axis=1, keepdims=True)


def _fit_choice(
    features: np.ndarray,
    offsets: np.ndarray,
    wanted: np.ndarray,
    prior: np.ndarray,
    weights: np.ndarray,
    steps: int,
    ridge: float,
) -> np.ndarray:
    """A conditional logit of which shortlisted items each user rated, by Newton's method with backtracking."""
    flat, totals = features.reshape(-1, len(prior)), wanted.sum(axis=1)

    def assess(weights: np.ndarray) -> tuple[float, np.ndarray]:
        chances = _chances((flat @ weights).reshape(offsets.shape), offsets)
        misfit = -np.sum(wanted[wanted > 0] * np.log(chances[wanted > 0]), dtype=np.float64)
        return misfit + ridge / 2 * np.sum((weights - prior) ** 2), chances

    loss, chances = assess(weights)
    for _ in range(steps):
        means, expected = (chances[:, None] @ features)[:, 0], (chances * totals[:, None]).ravel()
        scaled = flat * np.sqrt(expected)[:, None]
        curvature = scaled.T @ scaled - (means.T * totals) @ means + ridge * np.eye(len(prior))
        step = np.linalg.solve(curvature, (wanted.ravel() - expected) @ flat - ridge * (weights - prior))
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


def _fit_networks(
    features: np.ndarray, linear: np.ndarray, wanted: np.ndarray, settings: RankerSettings, seed: int
) -> Arrays:
    """The mean of several networks, as one wide one. `linear` has the scores that they correct, with the offsets."""
    is_judged = (np.arange(len(features)) % _JUDGED_EVERY == 0) & settings.sampled
    taught = np.flatnonzero(~is_judged)
    steps, decay, count = settings.steps, settings.weight_decay, settings.networks
    if settings.sampled:  # the fewer the lists, the sooner a network knows them by heart
        steps, decay = min(steps, len(taught) // 3), decay * min(1, _FEW_LISTS / len(taught)) ** 1.5
        count *= 1 + (2 * steps <= settings.steps)  # and the more that a mean of several helps

    def trained(number: int) -> list[np.ndarray]:
        random = np.random.default_rng([seed, 12, *[number] * (number > 0)])
        network = Network.initial([features.shape[2], settings.hidden, 1], random)
        optimiser = Adam(network, decay)
        for step in range(steps):
            users = taught[random.integers(len(taught), size=_BATCH_USERS)]
            layers = network.activations(features[users].reshape(-1, features.shape[2]))
            chances = _chances(layers[-1].reshape(_BATCH_USERS, -1), linear[users])
            upstream = (chances * wanted[users].sum(axis=1, keepdims=True) - wanted[users]) / _BATCH_USERS
            optimiser.step(network.gradients(layers, upstream.reshape(-1, 1)), settings.rate * (1 - step / steps))
        return network.parameters

    hiddens, offsets, outputs, _ = zip(*map_blocks(trained, range(count)), strict=True)
    hidden, offset, output = np.hstack(hiddens), np.hstack(offsets), np.vstack(outputs)[:, 0] / len(outputs)
    if is_judged.any():
        scores, weights = np.maximum(features[is_judged] @ hidden + offset, 0) @ output, wanted[is_judged]

        def likelihood(share: float) -> float:
            return float(weights[weights > 0] @ np.log(_chances(share * scores, linear[is_judged])[weights > 0]))

        output *= max((0, 0.5, 1), key=likelihood)
    return {"hidden": hidden, "hidden_offsets": offset, "output": output} if output.any() else {}
