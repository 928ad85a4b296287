"""Fitting the reranker to training examples. Its loss is ListNet's softmax over a list (Cao et al., 2007)."""

from dataclasses import replace

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.core.system.threads import map_blocks
from osdl.metrics.ranking import ndcg
from osdl.ranking.reranker import Reranker, bands_of
from osdl.ranking.settings import RankerSettings
from osdl.ranking.training.examples import Examples
from osdl.ratings.corrections.network import Adam, Network

_LIKING_PENALTY = 20
_NEWTON_STEPS = 6
# On fewer chosen items or queries, a network learns mostly noise.
_NETWORK_LABELS, _NETWORK_QUERIES = 1500, 200
_BATCH_QUERIES = 32
# Beyond this many queries, the networks need less weight decay.
_FEW_QUERIES = 2000
# The powers of the chance of liking, from which nDCG on lists of this length chooses. A tie goes to the first.
_POWERS, _LIST_LENGTH = (1.5, 1.0, 2.0), 20


def fit_reranker(
    examples: Examples, settings: RankerSettings, seed: int, network_labels: int = _NETWORK_LABELS
) -> Reranker:
    """A reranker of choices, shrunk towards `Reranker.prior`. It standardises the examples' features in place.

    It gets a network if the examples have `network_labels` chosen items.
    """
    prior, features, offsets = Reranker.prior(settings.features), examples.features, examples.offsets
    some, is_chosen, recipe = slice(None, None, offsets.size // 200_000 + 1), examples.labels > 0, settings.recipe
    centre, spread = _centre_and_spread(features[some], offsets[some] > -np.inf)
    features -= centre
    features /= spread
    # Every user counts alike in nDCG, so a heavy user's choices weigh less.
    labels = (examples.labels / is_chosen.sum(axis=1, keepdims=True) ** settings.evenness).astype(np.float32)
    some = slice(None, None, len(labels) // recipe.linear_queries + 1 if recipe.linear_queries else 1)
    start, queries = prior.choice * spread, (np.ascontiguousarray(features[some]), offsets[some])
    choice = _fit_choice(*queries, labels[some], start, start, _NEWTON_STEPS, settings.ridge)
    # A list is judged by its top, so the second fit favours the choices that the first one found likely.
    focused = labels * _chances(features @ choice, offsets) ** settings.top_focus
    labels = focused * (labels.sum() / focused.sum())
    choice = _fit_choice(*queries, labels[some], start, choice, 2, settings.ridge)
    bands = np.bincount(bands_of(examples.history_sizes), minlength=len(prior.band_users))
    if recipe.pools_history_sizes:
        bands[1:] = np.convolve(bands[1:], np.ones(3, int), "same")
    reranker = replace(prior, centre=centre, spread=spread, choice=choice, band_users=bands)
    if is_chosen.sum() < network_labels or len(labels) < _NETWORK_QUERIES:
        return reranker
    return replace(reranker, **_fit_networks(features, offsets + features @ choice, labels, settings, seed))


def with_liking(reranker: Reranker, examples: Examples, relevant: Rows) -> Reranker:
    """With the chance that a chosen item is liked. `examples` are standardised, and `relevant` has the liked items."""
    is_chosen, is_filled = examples.labels > 0, examples.offsets > -np.inf
    start = np.append(reranker.liking * reranker.spread, reranker.liking_offset + reranker.liking @ reranker.centre)
    weights = _fit_liking(examples.features[is_chosen], examples.liked[is_chosen], start)
    reranker = replace(reranker, liking=weights[:-1], liking_offset=np.array(weights[-1]))
    choice, liking = reranker.logarithms(examples.features)

    def quality(power: float) -> float:
        best = np.argsort(-np.where(is_filled, choice + power * liking, -np.inf), axis=1, kind="stable")
        lists = np.take_along_axis(np.where(is_filled, examples.items, -1), best[:, :_LIST_LENGTH], axis=1)
        return float(np.nan_to_num(ndcg(lists, relevant)))

    return replace(reranker, power=np.array(max(_POWERS, key=quality), np.float32))


def _centre_and_spread(features: np.ndarray, is_filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and deviation, a few queries at a time, which saves a copy in double precision."""
    sums = np.zeros((2, features.shape[2]))
    for first in range(0, len(features), _BATCH_QUERIES):
        block = features[first : first + _BATCH_QUERIES][is_filled[first : first + _BATCH_QUERIES]].astype(np.float64)
        sums += block.sum(axis=0), np.einsum("ij,ij->j", block, block)
    mean, square = sums / np.count_nonzero(is_filled)
    return mean.astype(np.float32), np.sqrt(np.maximum(square - mean**2, 0.05**2)).astype(np.float32)


def _chances(scores: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A softmax over each query's candidates. Nothing falls into the slow subnormal range."""
    scores = scores + offsets
    chances = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -30)) * (offsets > -np.inf)
    return chances / chances.sum(axis=1, keepdims=True)


def _fit_choice(
    features: np.ndarray,
    offsets: np.ndarray,
    labels: np.ndarray,
    prior: np.ndarray,
    weights: np.ndarray,
    steps: int,
    ridge: float,
) -> np.ndarray:
    """A conditional logit of which candidates each user chose, by Newton's method with backtracking."""
    flat, totals = features.reshape(-1, len(prior)), labels.sum(axis=1)

    def assess(weights: np.ndarray) -> tuple[float, np.ndarray]:
        chances = _chances((flat @ weights).reshape(offsets.shape), offsets)
        misfit = -np.sum(labels[labels > 0] * np.log(chances[labels > 0]), dtype=np.float64)
        return misfit + ridge / 2 * np.sum((weights - prior) ** 2), chances

    loss, chances = assess(weights)
    for _ in range(steps):
        means, expected = (chances[:, None] @ features)[:, 0], (chances * totals[:, None]).ravel()
        scaled = flat * np.sqrt(expected)[:, None]
        curvature = scaled.T @ scaled - (means.T * totals) @ means + ridge * np.eye(len(prior))
        step = np.linalg.solve(curvature, (labels.ravel() - expected) @ flat - ridge * (weights - prior))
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
    features: np.ndarray, linear: np.ndarray, labels: np.ndarray, settings: RankerSettings, seed: int
) -> Arrays:
    """The mean of several networks, as one wide one. `linear` has the scores that they correct, with the offsets."""
    recipe, is_held_out = settings.recipe, np.zeros(len(features), bool)
    if recipe.validation_every:
        is_held_out[:: recipe.validation_every] = True
    training = np.flatnonzero(~is_held_out)
    steps, decay, count = settings.steps, settings.weight_decay, settings.networks
    if recipe.scales_networks:  # the fewer the queries, the sooner a network knows them by heart
        steps, decay = min(steps, len(training) // 3), decay * min(1, _FEW_QUERIES / len(training)) ** 1.5
        count *= 1 + (2 * steps <= settings.steps)  # and the more that a mean of several helps

    def trained(number: int) -> list[np.ndarray]:
        random = np.random.default_rng([seed, 12, *[number] * (number > 0)])
        network = Network.initial([features.shape[2], settings.hidden, 1], random)
        optimiser = Adam(network, decay)
        for step in range(steps):
            batch = training[random.integers(len(training), size=_BATCH_QUERIES)]
            layers = network.activations(features[batch].reshape(-1, features.shape[2]))
            chances = _chances(layers[-1].reshape(_BATCH_QUERIES, -1), linear[batch])
            upstream = (chances * labels[batch].sum(axis=1, keepdims=True) - labels[batch]) / _BATCH_QUERIES
            optimiser.step(network.gradients(layers, upstream.reshape(-1, 1)), settings.rate * (1 - step / steps))
        return network.parameters

    hiddens, offsets, outputs, _ = zip(*map_blocks(trained, range(count)), strict=True)
    hidden, offset, output = np.hstack(hiddens), np.hstack(offsets), np.vstack(outputs)[:, 0] / len(outputs)
    if is_held_out.any():
        scores, weights = np.maximum(features[is_held_out] @ hidden + offset, 0) @ output, labels[is_held_out]

        def likelihood(share: float) -> float:
            return float(weights[weights > 0] @ np.log(_chances(share * scores, linear[is_held_out])[weights > 0]))

        output *= max((0, 0.5, 1), key=likelihood)
    return {"hidden": hidden, "hidden_offsets": offset, "output": output} if output.any() else {}
