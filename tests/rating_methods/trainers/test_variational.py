import numpy as np
import pandas as pd
import pytest
import variational_twin as twin
from ratings import long_tailed, random_table, rmse, rows_of, split

import osdl
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Dictionary, TrainingSet
from osdl.ratings.settings import Settings
from osdl.ratings.trainers.variational import features, rounds
from osdl.ratings.trainers.variational.posteriors import Posteriors, lower_triangle, unpacked


def trained(rows, items, structure, **settings):
    baseline = Baseline.fit(rows, items)
    start = Dictionary.initial(Settings(structure, trainer="variational", **settings), items)
    return start, TrainingSet(rows, baseline).train(start), baseline


@pytest.mark.parametrize(
    ("structure", "kappa", "eta"),
    [(osdl.Tree(2), 2**-10, 0.5), (osdl.Tree(4), 0.05, 0.5), (osdl.Toroid(4, 1), 0.3, 1), (osdl.Tree(1), 1, 1.5)],
)
def test_training_matches_its_twin(structure, kappa, eta):
    table = random_table(53, 37)
    rows = rows_of(table)
    start, found, baseline = trained(rows, 37, structure, kappa=kappa, eta=eta, passes=6, prior_ridge=3)
    sides = [
        np.hstack(side.features).T[: len(side.ratings)].astype(float) for side in features.sides_of(rows, baseline)
    ]
    standard = (table - baseline.mean) / baseline.unit
    items, noise = twin.train(standard, start.matrix.astype(float), sides, structure.weight_matrix(), kappa, eta, 3, 6)
    np.testing.assert_allclose(np.column_stack([found.parameters["item_biases"], found.matrix]), items, atol=2e-3)
    assert found.parameters["noise"] == pytest.approx(noise, rel=1e-3)


def test_long_rows_are_summed_in_windows_without_loss():
    random = np.random.default_rng(0)
    means, table = random.normal(size=(3000, 16)), random_table(20, 3000)
    spreads = np.tile(0.1 * np.eye(16) + 0.02, (3000, 1, 1))
    records = Posteriors.of(means, spreads[:, *lower_triangle(16)]).to_records()
    found = Posteriors(20, 16)
    errors = found.solve(found.evidence(rows_of(table), records), 0.5, np.eye(16, dtype="f4"), found.means)
    for place, row in enumerate(table):
        seen = ~np.isnan(row)
        mean, spread, error = twin.posterior(
            row[seen], means[seen], spreads[seen], np.full(seen.sum(), 2), np.eye(16), np.zeros(16)
        )
        np.testing.assert_allclose(found.means[:, place], mean, atol=1e-4)
        np.testing.assert_allclose(unpacked(found.covariances()[place], 16), spread, atol=1e-6)
        assert 2 * errors[place] == pytest.approx(error, rel=1e-4)


def test_the_projection_spans_the_leading_singular_vectors():
    rows = rows_of(random_table(60, 40))
    side = features.sides_of(rows, Baseline.fit(rows, 40))[0]
    leading = np.linalg.svd(features.scaled_indicator(rows, 40).toarray())[2][:3]
    cosines = leading @ side.projection[:, :3] / np.linalg.norm(side.projection[:, :3], axis=0)
    np.testing.assert_allclose(np.abs(cosines), np.eye(3), atol=1e-2)


def test_threads_and_cuts_do_not_change_the_result(monkeypatch):
    monkeypatch.setattr(rounds, "THREADED_FLOATS", 0)
    monkeypatch.setattr(features, "_BLOCK_TILES", 3)
    rows, results = rows_of(random_table(400, 300)), []
    for threads in ("1", "3"):
        monkeypatch.setenv("OSDL_NUM_THREADS", threads)
        start, whole, baseline = trained(rows, 300, osdl.Tree(3), passes=7)
        paused = TrainingSet(rows, baseline).train(start, 0, 4 * 400)
        results += [whole, TrainingSet(rows, baseline).train(paused, 4 * 400)]
    for other in results[1:]:
        np.testing.assert_array_equal(other.matrix, results[0].matrix)
        assert all(np.array_equal(other.parameters[name], each) for name, each in results[0].parameters.items())
    assert set(results[1].statistics) == {"trained_ratings"}


@pytest.fixture(scope="module")
def sparse():
    return split(long_tailed())


def test_it_beats_the_ridge_trainer_on_a_long_tail_and_validation_picks_the_rounds(sparse):
    model = osdl.OSDL(osdl.Tree(3), trainer="variational").fit(*sparse[:2])
    ridge = osdl.OSDL(osdl.Tree(3), centering="bias", ridge=0.5, passes=8, rho=2).fit(*sparse[:2])
    known = sparse[2][~model.fallbacks(sparse[2])]
    assert rmse(model.predict(known), known) < rmse(ridge.predict(known), known) - 0.005
    assert model.state_.predictor.dictionary.steps >= 8
    assert (
        osdl.OSDL(osdl.Tree(3), trainer="variational", passes=5).fit(sparse[0]).state_.predictor.dictionary.steps == 5
    )


def test_who_rated_what_predicts_a_new_user_from_neutral_ratings():
    """Each camp rates mostly its own items, and likes item 0 or not. The newcomers' ratings say nothing."""
    random, table = np.random.default_rng(0), np.full((400, 41), np.nan)
    for user in range(400):
        table[user, 1 + 20 * (user % 2) + random.choice(20, 8, replace=False)] = random.normal(3, 0.5, 8)
        table[user, 0] = random.normal(4.5 if user % 2 else 1.5, 0.3)
    model = osdl.OSDL(osdl.Tree(2), trainer="variational", correction="none").fit(osdl.read_ratings(table))
    first = int(min(map(int, model.items_)))
    history = {"user": ["a"] * 6 + ["b"] * 6, "item": first + np.r_[1:7, 21:27], "rating": 3.0}
    low, high = model.predict(pd.DataFrame({"user": ["a", "b"], "item": first}), pd.DataFrame(history))
    assert high - low > 1.5


def test_a_large_kappa_shrinks_the_codes(sparse):
    spreads = []
    for kappa in (2**-10, 2**6):
        model = osdl.OSDL(osdl.Tree(3), kappa, trainer="variational", passes=8, correction="none").fit(sparse[0])
        users = model.state_.predictor.code(model.state_.store.whole)
        spreads.append(np.abs(users.coding.codes).mean())
    assert spreads[1] < spreads[0] / 3


def test_too_large_a_structure_is_refused_before_it_takes_the_memory():
    frame = long_tailed(users=9000, per_user=1)
    with pytest.raises(osdl.OsdlError, match=r"would need \d+ GB for 1023 atoms"):
        osdl.OSDL(osdl.Tree(10), trainer="variational").fit(frame)
