"""`osdl.fit`, and that a variational model or a blend is a whole model."""

import copy
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from ratings import long_tailed, rmse, split
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.data.demo import demo_ratings
from osdl.data.ingest import ingest
from osdl.model.inputs.frames import ratings_of

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")
EVERYONE = long_tailed(users=600, items=600, per_user=50)
PARTS = split(EVERYONE[EVERYONE["user"] < 350])


def baseline_rmse(model, frame):
    state = model.state_
    targets, baseline = ratings_of(frame, "frame").histories(state.users, state.items), state.predictor.baseline
    predictions = (
        baseline.clip(baseline.predict(state.store.whole, targets)),
        state.predictor.predict(state.store.whole, targets),
    )
    return [np.sqrt(np.mean((each - targets.values) ** 2)) for each in predictions]


@pytest.fixture(scope="module", params=["osdl.fit", "variational"])
def fitted(request):
    if request.param == "osdl.fit":
        return osdl.fit(*PARTS[:2])
    return osdl.OSDL(osdl.Tree(3), trainer="variational", gamma=(0.9, -0.3), beta=3, ranking=True).fit(*PARTS[:2])


@pytest.mark.parametrize("size", [100, 1000])
@pytest.mark.parametrize("kind", ["tastes", "noise", "binary", "dense"])
def test_it_is_never_worse_than_the_baseline_on_validation(size, kind):
    random = np.random.default_rng(size)
    frame = demo_ratings(users=size // 8, items=20) if kind == "dense" else long_tailed(size // 7, size // 3, 8, size)
    if kind == "noise":
        frame = frame.assign(rating=random.integers(1, 6, len(frame)))
    if kind == "binary":
        frame = frame.assign(rating=(frame["rating"] > 3).astype(int))
    train, validation, _ = split(frame.sample(min(size, len(frame)), random_state=0))
    baseline, ours = baseline_rmse(osdl.fit(train, validation), validation)
    assert ours <= baseline + 1e-6
    assert np.isfinite(osdl.fit(frame).predict(frame)).all()


@pytest.mark.parametrize("ratings", [[4], [3, 3, 3], [1, 5, 2, 4, 4, 1], [2.5] * 200])
def test_tiny_and_constant_data_stay_in_range(ratings):
    places = np.arange(len(ratings))
    frame = pd.DataFrame({"user": places % 13, "item": places % 17, "rating": ratings})
    for model in (osdl.fit(frame), osdl.OSDL(osdl.Tree(2), trainer="variational").fit(frame)):
        predictions = model.partial_fit(frame.head(1).assign(user="new", item="new")).predict(frame)
        assert min(ratings) <= predictions.min() <= predictions.max() <= max(ratings)


def test_it_learns_from_every_rating_whatever_the_threads_the_row_order_or_the_scale(monkeypatch):
    train, _, test = PARTS
    model = osdl.fit(train, ranking=False)
    baseline, ours = baseline_rmse(model, test)
    assert ours < baseline - 0.02 and model.state_.store.whole.size == len(train) and model.state_.ranker is None
    assert model.state_.predictor.dictionary.statistics["trained_ratings"] == len(train)
    monkeypatch.setenv("OSDL_NUM_THREADS", "1")
    np.testing.assert_array_equal(osdl.fit(train[::-1], ranking=False).predict(test), model.predict(test))
    scaled = osdl.fit(train.assign(rating=train["rating"] * 1000 + 5000), ranking=False)
    np.testing.assert_allclose((scaled.predict(test) - 5000) / 1000, model.predict(test), atol=0.01)
    assert not np.array_equal(osdl.fit(train, ranking=False, seed=1).predict(test), model.predict(test))


def test_a_new_user_with_the_same_history_gets_the_same_answers(fitted):
    train, user = PARTS[0], PARTS[0]["user"].iloc[0]
    history, pairs = train[train["user"] == user].assign(user="Ada"), train[["item"]].head(50).assign(user=user)
    np.testing.assert_allclose(fitted.predict(pairs.assign(user="Ada"), history), fitted.predict(pairs), atol=1e-5)
    assert len(fitted.recommend(["Ada"], 5, history)) == len(fitted.similar_items(0, 5)) == 5


def test_explanations_need_no_remainder(fitted):
    for user, item in PARTS[2][~fitted.fallbacks(PARTS[2])][["user", "item"]].head(60).to_numpy()[::10]:
        parts = fitted.explain(user, item).set_index("item")["contribution"]
        assert parts.sum() == pytest.approx(fitted.predict(pd.DataFrame({"user": [user], "item": [item]}))[0])
        assert abs(parts["(remainder)"]) < 1e-3 < parts.drop(["(baseline)", "(remainder)"]).abs().sum()


def test_intervals_hold_their_share(fitted):
    bounds = fitted.predict_interval(PARTS[2], 0.8)
    assert PARTS[2]["rating"].between(bounds["lower"], bounds["upper"]).mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("users", [5, 60, 250], ids=["streamed", "refreshed", "retrained"])
def test_an_update_learns_new_users_and_items_and_survives_a_file(fitted, users, tmp_path):
    known, later = PARTS[0]["user"].unique(), EVERYONE[EVERYONE["user"].between(350, 349 + users)]
    loved = pd.DataFrame({"user": known[:10], "item": 5000, "rating": 5.5})
    more, asked = pd.concat([later, loved, loved.assign(item=5001, rating=0.5)]), PARTS[2].assign(item=5000)
    fitted.save(tmp_path / "model.npz")
    updated, loaded = copy.deepcopy(fitted).partial_fit(more), osdl.load(tmp_path / "model.npz").partial_fit(more)
    np.testing.assert_array_equal(updated.predict(PARTS[2]), loaded.predict(PARTS[2]))
    assert updated.predict(asked).mean() > updated.predict(asked.assign(item=5001)).mean() + 2
    assert rmse(updated.predict(PARTS[2]), PARTS[2]) < rmse(fitted.predict(PARTS[2]), PARTS[2]) + 0.01
    assert not updated.fallbacks(later).any()


def test_a_file_whose_arrays_do_not_fit_is_refused(fitted, tmp_path):
    fitted.save(tmp_path / "model.npz")
    arrays = dict(np.load(tmp_path / "model.npz", allow_pickle=False))
    name = next(name for name in arrays if name.endswith("parameters.precision"))
    np.savez(tmp_path / "damaged.npz", **arrays | {name: arrays[name][1:]})
    with pytest.raises(osdl.OsdlError, match="damaged"):
        osdl.load(tmp_path / "damaged.npz")


def test_it_shows_progress_and_loads_neither_ray_nor_mlflow():
    script = (
        "import sys, osdl; from osdl.data.demo import demo_ratings; "
        "osdl.fit(demo_ratings(users=100), progress=True); print({'ray', 'mlflow'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout == "set()\n" and "Training 2 of 3" in done.stderr and "Learning to rank" in done.stderr


def test_the_command_fits_a_file_and_keeps_the_split_of_shards(tmp_path):
    ratings, out = tmp_path / "ratings.csv", tmp_path / "model.npz"
    PARTS[0].to_csv(ratings, index=False)
    ingest([ratings], tmp_path / "shards")
    shards = pd.read_parquet(tmp_path / "shards")
    for source, learned in ((ratings, len(shards)), (tmp_path / "shards", (shards["split"] == "train").sum())):
        done = CliRunner().invoke(app, ["fit", str(source), "--out", str(out), "--json"], catch_exceptions=False)
        assert json.loads(done.stdout)["ratings"] == learned
        assert osdl.load(out).recommend().merge(PARTS[0], on=["user", "item"]).empty
    with pytest.raises(osdl.OsdlError, match="would overwrite the ratings"):
        CliRunner().invoke(app, ["fit", str(ratings), "--out", str(ratings)], catch_exceptions=False)
