import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

import osdl
from osdl.data.demo import demo_ratings
from osdl.model.estimator import BaselineWarning

FOLDS = KFold(3, shuffle=True, random_state=0)


def small(**changes):
    return osdl.OSDL(osdl.Tree(3), **{"kappa": 0.25, "centering": "bias", "correction": "none"} | changes)


@pytest.fixture(scope="module")
def ratings():
    frame = demo_ratings(users=200, items=30, seed=3)[["user", "item", "rating"]]
    return frame.astype({"user": int, "item": int}).rename(columns={"user": "userId", "item": "movieId"})


def test_a_clone_has_the_arguments_and_none_of_the_learning(model, tmp_path):
    model.save(tmp_path / "model.npz")
    for each in (model, osdl.load(tmp_path / "model.npz"), osdl.OSDL(), small(correction=["S1", "S2"], gamma=(1, 0))):
        assert clone(each).get_params() == each.get_params() == osdl.OSDL(**each.get_params()).get_params()
        with pytest.raises(NotFittedError):
            check_is_fitted(clone(each))
    check_is_fitted(model)
    assert is_regressor(model)


def test_set_params_changes_all_or_nothing():
    model = small().set_params(structure__radius=1, structure=osdl.Toroid(3), kappa=2)
    assert (model.structure, model.kappa) == (osdl.Toroid(3, 1), 2)
    for bad, message in (({"rho": -1}, "rho must"), ({"kapa": 1}, "Did you mean 'kappa'"), ({"id_type": 1}, "id_type")):
        with pytest.raises(osdl.OsdlError, match=message):
            model.set_params(eta=1, **bad)
    assert model.eta == 0.5


def test_x_and_y_of_any_kind_give_the_model_that_one_frame_gives(ratings):
    X, y = ratings[["userId", "movieId"]], ratings["rating"]
    expected = small().fit(ratings).predict(X)
    for pairs, column in [
        (X, y.set_axis(y.index[::-1])),
        (X, y.to_frame()),
        (X.to_numpy(), y.to_numpy()),
        (X.to_numpy(float), y.to_numpy()[:, None]),
        (X.to_numpy().tolist(), y.tolist()),
        (pd.DataFrame(X.to_numpy()), y),
        (pl.from_pandas(X), pl.from_pandas(y)),
    ]:
        np.testing.assert_array_equal(small().fit(pairs, column).predict(pairs), expected)
    model = small().partial_fit(X=X, y=y)
    assert model.score(X, y) == pytest.approx(r2_score(y, expected)) == model.score(ratings)
    with pytest.raises(osdl.OsdlError, match="a rating for each"):
        model.fit(X, y[1:])
    with pytest.raises(osdl.OsdlError, match="only for pairs"):
        model.fit(ratings.to_numpy())


def test_validation_goes_by_position_or_beside_y_and_stays_off_lists(ratings):
    train, validation = ratings.iloc[::2], ratings.iloc[1::2]
    first = small(correction="S1", ranking=True).fit(train, validation)
    second = small(correction="S1").fit(train.iloc[:, :2], train["rating"], validation=validation)
    pd.testing.assert_frame_equal(first.predict_interval(validation), second.predict_interval(validation))
    listed = first.set_params(id_type="original").recommend(n=3)
    assert len(listed) and listed.merge(validation, left_on=["user", "item"], right_on=["userId", "movieId"]).empty


def test_cross_validation_scores_each_fold_as_a_loop_would(ratings):
    X, y = ratings.iloc[:, :2], ratings["rating"]
    by_hand = [small().fit(ratings.iloc[train]).score(ratings.iloc[test]) for train, test in FOLDS.split(X)]
    assert cross_val_score(small(), X, y, cv=FOLDS).tolist() == by_hand
    assert cross_val_score(small(), ratings, cv=FOLDS).tolist() == by_hand
    predictions = cross_val_predict(small(), X, y, cv=FOLDS)
    assert [r2_score(y[test], predictions[test]) for _, test in FOLDS.split(X)] == pytest.approx(by_hand)


def test_a_grid_search_over_a_pipeline_in_two_processes(ratings):
    X, y = ratings.assign(rating=0, noise=1), ratings["rating"]
    pipeline = Pipeline([("pick", ColumnTransformer([("ids", "passthrough", ["userId", "movieId"])])), ("m", small())])
    grid = {"m__kappa": [0.25, 1000], "m__structure__levels": [3]}
    search = GridSearchCV(pipeline, grid, cv=FOLDS, scoring="neg_root_mean_squared_error", n_jobs=2).fit(X, y)
    scores = {
        kappa: cross_val_score(small(kappa=kappa), ratings, y, cv=FOLDS, scoring=search.scoring).mean()
        for kappa in grid["m__kappa"]
    }
    assert search.cv_results_["mean_test_score"] == pytest.approx(list(scores.values()))
    assert len(set(scores.values())) == 2
    expected = small(kappa=max(scores, key=scores.get)).fit(ratings).predict(ratings)
    np.testing.assert_array_equal(search.predict(X), expected)
    pipeline["pick"].set_output(transform="pandas")
    np.testing.assert_array_equal(pipeline.set_params(**search.best_params_).fit(X, y).predict(X), expected)


def test_the_estimator_needs_neither_scikit_learn_nor_polars():
    script = "import sys, osdl; osdl.OSDL().get_params(); print({'sklearn', 'polars'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_only_a_fit_that_loses_to_the_baseline_warns(parts, recwarn):
    osdl.OSDL(osdl.Toroid(4, 1), kappa=2**-5, centering="item", passes=3).fit(*parts[:2])
    assert not [each for each in recwarn if each.category is BaselineWarning]
    for validation in (parts[1], None):
        with pytest.warns(BaselineWarning, match=r"RMSE .* against .*osdl\.fit") as caught:
            small(kappa=1e-9, centering="none", correction="S1").fit(parts[0].iloc[::4], validation)
        assert caught[0].filename == __file__
