import numpy as np
import oracle
import pandas as pd
import pytest
from ratings import long_tailed, rmse, split

import osdl
from osdl.core.errors import DivergedError
from osdl.core.rows import Rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Dictionary, TrainingSet
from osdl.ratings.settings import Settings

SMALL = {"structure": osdl.Toroid(3, 1), "kappa": 2**-6}


def dense(frame, model):
    table = frame.astype({"user": str, "item": str}).pivot(index="user", columns="item", values="rating")
    return table.reindex(index=model.users_, columns=model.items_).to_numpy()


@pytest.fixture(scope="module")
def few(parts):
    users = parts[0]["user"].unique()[:200]
    return tuple(part[part["user"].isin(users)] for part in parts)


@pytest.mark.parametrize("structure", [osdl.Toroid(3, 1), osdl.Tree(5)], ids=str)
@pytest.mark.parametrize(("rho", "batch_size", "eta"), [(0, 8, 0.5), (1, 5, 1.0), (1 / 32, 16, 1.5)])
def test_the_dictionary_step_matches_the_equations(structure, rho, batch_size, eta):
    random = np.random.default_rng(0)
    ratings = 3 * random.normal(size=(42, 3)) @ random.normal(size=(3, 21)) + random.normal(size=(42, 21))
    ratings[random.random(ratings.shape) < 0.4] = np.nan
    ratings[:, -1] = np.nan  # an item with C = 0
    users, items = np.nonzero(~np.isnan(ratings))
    rows = Rows.from_entries(users, items, ratings[users, items], 42)
    start = Dictionary.initial(Settings(structure, 2**-4, rho, batch_size, eta), 21)
    found = start.trainer.learn(start, rows, np.arange(42), Baseline.fit(rows, 21)).matrix
    expected = oracle.learn(start.matrix.astype(float), ratings, structure.weight_matrix(), 2**-4, rho, batch_size, eta)
    np.testing.assert_allclose(found, expected, atol=2e-3)
    assert np.abs(found - start.matrix).max() > 0.03
    assert np.linalg.norm(found, axis=0).max() <= 1 + 1e-5


@pytest.mark.parametrize("ridge", [0, 1])
def test_training_in_pieces_gives_the_same_dictionary(model, ridge):
    rows, baseline = model.state_.store.whole, model.state_.predictor.baseline
    start = Dictionary.initial(Settings(**SMALL, passes=2, ridge=ridge), len(model.items_))
    data = TrainingSet(rows, baseline)
    pieces = data.train(data.train(start, 0, 1600), 1600)
    np.testing.assert_array_equal(pieces.matrix, data.train(start).matrix)


@pytest.mark.parametrize("scheme", ["S1", "S2", "S1_0", "S2_0"])
@pytest.mark.parametrize(("beta", "ridge"), [(0.2, 0), (3.4, 0.5), (14.6, 0)])
def test_corrections_match_the_equations(few, scheme, beta, ridge):
    model = osdl.OSDL(**SMALL, correction=scheme, beta=beta, gamma=(1.1, -1.2), ridge=ridge).fit(few[0])
    pairs = pd.concat([few[2].head(60), few[0].head(20)]).astype(str)  # rated items too
    ratings, dictionary, expected = dense(few[0], model), model.dictionary_.astype(float), []
    for user, item in zip(pairs["user"], pairs["item"], strict=True):
        own = ratings[list(model.users_).index(user)]
        alpha = oracle.code(dictionary, own, model.structure.weight_matrix(), model.kappa, ridge=ridge)
        gamma0 = 1.1 if scheme.endswith("_0") else 1
        expected.append(
            oracle.correct(dictionary, alpha, own, list(model.items_).index(item), scheme, beta, gamma0, -1.2)
        )
    np.testing.assert_allclose(model.predict(pairs), np.clip(expected, *model.scale_), atol=5e-3)


@pytest.mark.parametrize("metric", ["rmse", "mae"])
def test_the_fitted_gamma_is_the_best_on_validation(parts, metric):
    def error(**options):
        model = osdl.OSDL(**SMALL, beta=2, metric=metric, scale=(-99, 99), **options).fit(*parts[:2])
        errors = np.abs(model.predict(parts[1]) - parts[1]["rating"])
        return model.gamma_, (errors ** (2 if metric == "rmse" else 1)).mean()

    (gamma0, gamma1), fitted = error()
    around = {"gamma0": [gamma0 - 0.03, gamma0, gamma0 + 0.03], "gamma1": [gamma1 - 0.1, gamma1, gamma1 + 0.1]}
    assert error(gamma=around) == ((gamma0, gamma1), fitted)


@pytest.mark.parametrize(
    "change",
    [
        {"structure": osdl.Toroid(3, 0)},
        {"structure": osdl.Groups([range(9)] * 9, [[1, 2, 3] * 3] * 9)},
        {"kappa": 2**-3},
        {"rho": 1},
        {"batch_size": 16},
        {"eta": 1},
        {"centering": "item"},
        {"centering": "bias"},
        {"ridge": 1},
        {"passes": 2},
        {"seed": 1},
        {"correction": "none"},
        {"correction": "S1"},
        {"correction": "S2_0"},
        {"beta": 9},
        {"gamma": (1, -1)},
        {"metric": "mae"},
        {"scale": (-3, 3)},
    ],
    ids=str,
)
def test_each_hyperparameter_changes_the_result(few, change):
    usual = osdl.OSDL(**SMALL).fit(*few[:2]).predict(few[2])
    assert np.abs(osdl.OSDL(**SMALL | change).fit(*few[:2]).predict(few[2]) - usual).max() > 0.01


def test_row_order_and_validation_do_not_change_the_dictionary(few):
    first = osdl.OSDL(**SMALL).fit(*few[:2])
    second = osdl.OSDL(**SMALL).fit(few[0].sample(frac=1, random_state=0))
    np.testing.assert_array_equal(first.dictionary_, second.dictionary_)
    assert second.gamma_ != (1, 0)


def test_the_bias_baseline_is_ten_damped_alternations(model, parts):
    frame = parts[0].astype({"item": str})
    left, user_effect = frame["rating"] - frame["rating"].mean(), 0
    for _ in range(10):
        by_item = (left - user_effect).groupby(frame["item"])
        item_effect = by_item.sum() / (by_item.size() + 5)
        by_user = (left - frame["item"].map(item_effect)).groupby(frame["user"])
        user_effect = by_user.transform("sum") / (by_user.transform("size") + 5)
    np.testing.assert_allclose(model.state_.predictor.baseline.item_effects, item_effect[model.items_], atol=1e-4)


def test_it_finds_planted_structure(model, parts):
    state = model.state_
    item_means = parts[2]["item"].map(parts[0].groupby("item")["rating"].mean())
    assert rmse(model.predict(parts[2]), parts[2]) < 0.85 * rmse(item_means, parts[2])
    assert state.predictor.correction.gamma1 < 0


def test_the_ridge_helps_on_a_long_tail():
    train, validation, test = split(long_tailed())
    scores = {}
    for ridge in (0, 0.6):
        model = osdl.OSDL(osdl.Tree(4), 2**-8, 2, centering="bias", ridge=ridge, passes=6).fit(train, validation)
        with pytest.warns(osdl.FallbackWarning):
            scores[ridge] = rmse(model.predict(test), test)
    assert scores[0.6] < scores[0] - 0.03


def test_the_learned_correction_picks_up_what_is_not_linear(parts):
    # Users who answer only with the ends of their own scale.
    def coarse(frame):
        return frame.assign(rating=np.sign(frame["rating"] + 0.001) * (1 + frame["user"].astype(int) % 3 * 4))

    train, validation, test = map(coarse, parts)
    plain, learned = (osdl.OSDL(**SMALL, correction=name).fit(train, validation) for name in ("S1_0", "learned"))
    assert learned.correction_ == "learned"
    assert rmse(learned.predict(test), test) < rmse(plain.predict(test), test) - 0.02
    renamed = [frame.assign(user="new " + frame["user"].astype(str)) for frame in (test, train)]
    np.testing.assert_allclose(learned.predict(*renamed), learned.predict(test), atol=1e-4)


@pytest.mark.parametrize("ratings", [[3.0], [0, 0, 0, 0], [2, 2, 2, 2], [-1, 5, 0, 2]], ids=str)
@pytest.mark.parametrize("centering", ["none", "bias"])
def test_tiny_and_constant_data_give_predictions_in_range(ratings, centering):
    frame = pd.DataFrame(
        {"user": list("aabb")[: len(ratings)], "item": [1, 2, 1, 2][: len(ratings)], "rating": ratings}
    )
    predictions = osdl.OSDL(**SMALL, centering=centering).fit(frame).predict(frame)
    assert np.all((predictions >= min(ratings)) & (predictions <= max(ratings)))


def test_divergence_is_an_error(model):
    start = Dictionary.initial(Settings(**SMALL), len(model.items_))
    start.padded[0, 0] = np.inf
    with pytest.raises(DivergedError, match="kappa"):
        TrainingSet(model.state_.store.whole, model.state_.predictor.baseline).train(start)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda frame: osdl.OSDL(kappa=0), "kappa must be a finite number above 0"),
        (lambda frame: osdl.OSDL(centering="itme"), "Did you mean 'item'"),
        (lambda frame: osdl.OSDL(correction="S3"), "Choose from"),
        (lambda frame: osdl.OSDL("toroid"), "must be an osdl.Toroid"),
        (lambda frame: osdl.OSDL().predict(frame), "not been fitted"),
        (lambda frame: osdl.OSDL().fit(frame.drop(columns="item")), "no column 'item'"),
        (lambda frame: osdl.OSDL().fit(frame.head(0)), "holds no ratings"),
        (lambda frame: osdl.OSDL().fit(frame.assign(rating=np.inf)), "Row 0 of train"),
        (lambda frame: osdl.OSDL().fit(frame.assign(rating="good")), "'good'"),
        (lambda frame: osdl.OSDL().fit(frame.assign(user=None)), "has no user"),
        (lambda frame: osdl.OSDL().fit(frame.to_numpy()), "read_ratings"),
        (lambda frame: osdl.OSDL().fit(frame, frame.assign(user="other")), "No validation rating"),
    ],
)
def test_bad_input_is_named(few, act, message):
    with pytest.raises(osdl.OsdlError, match=message):
        act(few[0])
