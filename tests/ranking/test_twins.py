"""The signals and the reranker, beside their definitions in plain NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

from osdl.core.ids import Ids
from osdl.model.inputs.frames import events_of
from osdl.model.schema import Schema
from osdl.ranking.candidates import Candidates
from osdl.ranking.data import FeatureTables, TrainingData
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.presets import PLAIN_RATINGS, default_settings
from osdl.ranking.signals.ease import SHARP
from osdl.ranking.sparse import repeated
from osdl.ranking.survey import feedback_of_log
from osdl.ranking.training.examples import Examples
from osdl.ranking.training.reranker import fit_reranker

USERS, ITEMS, START, HOUR = 60, 90, 1.7e9, 3600


@pytest.fixture(scope="module")
def log():
    """With baskets of several items, and repeats."""
    random, shares = np.random.default_rng(0), 1 / (np.arange(ITEMS) + 8)
    columns = random.integers(USERS, size=1500), random.choice(ITEMS, 1500, p=shares / shares.sum())
    frame = pd.DataFrame(dict(zip(("user", "item"), columns, strict=True)))
    return frame.assign(time=START + 20 * HOUR * random.integers(14, size=1500)).drop_duplicates()


@pytest.fixture(scope="module")
def data(log):
    rows = events_of(log, "the log", Schema()).histories(Ids(map(str, range(USERS))), Ids(map(str, range(ITEMS))))
    feedback = feedback_of_log(rows, True)
    settings = default_settings(feedback, ITEMS, FeatureTables())
    return TrainingData(log=rows, catalogue=ITEMS, feedback=feedback, settings=settings, seed=0)


@pytest.fixture(scope="module")
def generator(data):
    return CandidateGenerator.fit(data)


@pytest.fixture(scope="module")
def has(log):
    matrix = np.zeros((USERS, ITEMS))
    matrix[log["user"], log["item"]] = 1
    return matrix


def features_of(name, generator, data):
    """A signal's, each as users × items."""
    every = repeated(np.arange(ITEMS), USERS)
    features = generator.signals[name].features(generator.users(data.log, None), Candidates(every))
    return {key: each.reshape(USERS, ITEMS) for key, each in features.items()}


def assert_keeps_the_strongest(graph, weights, strengths):
    where = graph.rows.users(), graph.rows.items
    np.testing.assert_allclose([graph.rows.values, *graph.others], [each[where] for each in weights], rtol=1e-4)
    strengths = strengths * (1 - np.eye(ITEMS))
    weakest_kept = graph.rows.reduce(strengths[where], np.minimum)
    strengths[where] = 0
    assert strengths.any() and np.all(strengths.max(axis=1) <= weakest_kept * 1.0001)


def test_ease_is_a_ridge_regression_of_each_item_on_the_others(generator, data, has):
    ease, counts = generator.signals["ease"], has.sum(axis=0)
    inside = has[:, ease.items]
    inverse = np.linalg.inv(inside.T @ inside + 8 * np.sqrt(counts @ counts / counts.sum()) * np.eye(len(ease.items)))
    weights = np.eye(len(inverse)) - inverse / np.diag(inverse)
    np.testing.assert_allclose(ease.weights[SHARP], weights, atol=1e-3)
    scores = inside @ weights
    expected = np.arcsinh(5 * scores / scores.max(axis=1, keepdims=True))
    np.testing.assert_allclose(features_of("ease", generator, data)["sharp"][:, ease.items], expected, atol=5e-3)


def test_the_walk_goes_from_an_item_through_a_user_to_an_item(generator, data, has):
    counts = has.sum(axis=0)
    walk = has.T @ (has / (has.sum(axis=1, keepdims=True) + 10)) / (counts[:, None] + 10) * counts**0.6 / (counts + 3)
    cosines = has.T @ has / (np.sqrt(np.outer(counts, counts)) + 5)
    updated = generator.signals["walk"].updated(data, np.array([3, 40], np.int32))
    assert_keeps_the_strongest(updated.graph, [walk, cosines], walk * cosines)


def test_transitions_count_whole_baskets_within_reach_of_each_other(data, log):
    after, before, near = np.zeros((3, ITEMS, ITEMS))
    for _, rows in log.groupby("user"):
        baskets = [each.to_numpy() for _, each in rows.groupby("time")["item"]]
        for position, own in enumerate(baskets):
            near[np.ix_(own, own)] += len(own) ** -0.5
            for chances, others in ((after, baskets[position + 1 :]), (before, baskets[:position][::-1])):
                passed = np.cumsum([0, *map(len, others)])
                for gap, other in enumerate(others[: np.count_nonzero(passed < 10)], 1):
                    chances[np.ix_(own, other)] += (len(own) * len(other)) ** -0.5 * gap**-1.5
                    near[np.ix_(own, other)] += (len(own) * len(other)) ** -0.5 * 0.85**gap
    counts = np.bincount(log["item"], minlength=ITEMS)
    after, before = after / (counts[:, None] + 3), before / (counts[:, None] + 3)
    near /= np.sqrt(np.outer(counts + 5, counts + 5))
    few = replace(data.settings, of_signals=data.settings.of_signals | {"neighbours": 25})
    graph = CandidateGenerator.fit(replace(data, settings=few)).signals["transitions"].graph
    assert_keeps_the_strongest(graph, [after + near, after, before, near], after + near)


def test_the_trend_halves_an_event_with_each_half_life_of_later_events(generator, data, log):
    ages = np.mean(log["time"].to_numpy() > log["time"].to_numpy()[:, None], axis=1)
    weight = 0.5 + 0.5 * np.log2(1 + 1 / data.feedback.unit)
    features = features_of("trend", generator, data)
    for number, half_life in enumerate((0.002, 0.01, 0.08)):
        counts = np.bincount(log["item"], weight * 0.5 ** (ages / half_life), ITEMS)
        np.testing.assert_allclose(features[f"faded_{number}"][0], np.log(counts + 0.2), atol=1e-4)
    by_item = pd.Series(ages).groupby(log["item"].to_numpy())
    for name, expected in {"age": by_item.max(), "idleness": by_item.min()}.items():
        np.testing.assert_allclose(features[name][0, expected.index], np.log(expected + 0.002), atol=1e-4)


def test_repeats_say_how_often_and_how_lately_a_user_had_an_item(generator, data, log, has):
    expected = {name: np.zeros((USERS, ITEMS)) for name in ("count", "share", "slow", "since", "overdue")}
    for user, rows in log.groupby("user"):
        baskets = np.unique(rows["time"])
        for item, times in rows.groupby("item")["time"]:
            steps, since = len(baskets) - 1 - baskets.searchsorted(times), (log["time"].max() - times.max()) / HOUR
            usual = np.ptp(times) / max(len(times) - 1, 1) / HOUR
            own = np.log1p(len(times)), len(times) / (len(baskets) + 1), np.sqrt(np.sum(0.9**steps)), np.log1p(since)
            for name, value in zip(expected, (*own, (len(times) > 1) * np.log((1 + since) / (1 + usual))), strict=True):
                expected[name][user, item] = value
    events, usual = np.bincount(log["item"], minlength=ITEMS), (len(log) + 1) / (has.sum() + 1)
    expected |= {"had": has, "item_rate": np.log((events + 10 * usual) / (has.sum(axis=0) + 10)) + 0 * has}
    features = features_of("repeats", generator, data)
    for name, values in expected.items():
        np.testing.assert_allclose(features[name], values, atol=1e-4, err_msg=name)


def examples_with(utility, queries):
    random = np.random.default_rng(0)
    features = random.normal([0, 3, -1], [1, 2, 0.5], (queries, 12, 3)).astype(np.float32)
    chosen = np.argmax(utility(features) + random.gumbel(size=(queries, 12)), axis=1)
    labels, zeros = np.eye(12, dtype=np.float32)[chosen], np.zeros((queries, 12), np.float32)
    return Examples(features.copy(), zeros, labels, labels > 0, zeros.astype(int), np.full(queries, 5)), features


SETTINGS = replace(PLAIN_RATINGS, features=("relevance", "b", "c"), top_focus=0.0)


def test_the_rerankers_linear_part_is_a_softmax_regression_held_to_the_retrieval_score():
    examples, features = examples_with(lambda x: x @ [0.5, 0.4, -2], 150)
    spread = features.std(axis=(0, 1))
    standard, prior = (features - features.mean(axis=(0, 1))) / spread, spread * [1, 0, 0]

    def loss(weights):
        misfit = -np.sum(examples.labels * log_softmax(standard @ weights, axis=1))
        return misfit + SETTINGS.ridge / 2 * np.sum((weights - prior) ** 2)

    np.testing.assert_allclose(fit_reranker(examples, SETTINGS, 0).choice, minimize(loss, prior).x, atol=2e-3)


def test_the_rerankers_network_is_one_rectified_layer_and_learns_what_no_line_can():
    examples, features = examples_with(lambda x: 3 * x[..., 0] * (x[..., 2] + 1), 2000)
    reranker = replace(fit_reranker(examples, SETTINGS, 0), power=np.float32(0))
    standard = (features.astype(float) - reranker.centre) / reranker.spread
    linear = standard @ reranker.choice
    whole = linear + np.maximum(standard @ reranker.hidden + reranker.hidden_offsets, 0) @ reranker.output
    np.testing.assert_allclose(reranker.scores(features), whole, atol=1e-4)
    losses = [-np.mean(log_softmax(each, axis=1)[examples.labels > 0]) for each in (linear, whole)]
    assert losses[1] < losses[0] - 0.4
