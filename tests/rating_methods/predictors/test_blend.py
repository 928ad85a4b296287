import numpy as np
import pytest
from ratings import long_tailed, split
from threadpoolctl import threadpool_info, threadpool_limits

import osdl
from osdl.compat.predictors import migrated_predictor
from osdl.core.json_arrays import json_value
from osdl.model.inputs.frames import ratings_of
from osdl.ratings.fitting import blending


@pytest.fixture(scope="module")
def trials():
    """Two good, unlike predictors and a poor one, with their training and validation rows."""
    train, validation, _ = split(long_tailed())
    models = [
        osdl.OSDL(osdl.Tree(3), trainer="variational", passes=12, correction="none"),
        osdl.OSDL(osdl.Tree(3), centering="bias", ridge=0.5, passes=8, rho=2, correction="none"),
        osdl.OSDL(osdl.Tree(4), correction="none"),
    ]
    states = [model.fit(train).state_ for model in models]
    held_out = ratings_of(validation, "validation").histories(states[0].users, states[0].items)
    return [state.predictor for state in states], states[0].store.whole, held_out


@pytest.mark.parametrize("metric", ["rmse", "mae"])
def test_weights_find_a_planted_mix_and_are_never_negative(metric):
    random = np.random.default_rng(0)
    candidates = random.normal(size=(4, 20_000))
    goal = np.array([0.7, 0.3, 0, -0.5]) @ candidates + 0.3 * random.normal(size=20_000)
    np.testing.assert_allclose(blending._fit_weights(candidates, goal, metric, 1), [0.7, 0.3, 0, 0], atol=0.02)


def test_a_blend_is_judged_on_ratings_that_did_not_fit_its_weights(trials):
    predictors, train, validation = trials
    choice = blending.choose_blend(predictors[::-1], train, validation, "rmse")
    fitted = np.sqrt(np.mean((choice.predictor.predict(train, validation) - validation.values) ** 2))
    assert fitted < choice.errors.rmse < choice.single_errors.rmse and choice.wins
    assert choice.places[0] == 2 and 0 not in choice.places and min(choice.weights) > 0


def test_a_blend_of_copies_does_not_win_by_fitting_noise(trials):
    predictors, train, validation = trials
    best = predictors[0]
    noise = np.random.default_rng(0).normal(0, 0.3, validation.size)
    exact = validation.with_values(best.predict(train, validation) + noise)
    assert not blending.choose_blend([best, best], train, exact, "rmse").wins
    assert blending.choose_blend([best], train, exact, "rmse") is None


def test_the_caller_keeps_its_blas_threads_between_blocks_of_users(trials, monkeypatch):
    monkeypatch.setenv("OSDL_NUM_THREADS", "1")
    predictors, train, _ = trials
    history = train.take(np.arange(3000) % len(train))

    def threads(*_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        seen = [(within, threads()) for within in predictors[0].map_users(threads, history, history)]
    assert len(seen) > 1 and all(each == ({1}, {2}) for each in seen)


def test_a_blend_of_format_2_is_automatic_only_if_it_has_the_marks_of_osdl_fit(root):
    with np.load(root / "tests/fixtures/v2/automatic.npz") as archive:
        arrays = dict(archive)
    header = json_value(arrays["header"])

    def choice(**changes):
        return migrated_predictor(header | changes, arrays)[0]["choice"]

    assert choice() == {"ratings": len(arrays["ratings.items"]), "seed": 0}
    assert choice(weights=[0.0]) == {"ratings": 0, "seed": 0}
    assert choice(hints={}) is None and choice(grid=header["grid"] | {"metric": "mae"}) is None
