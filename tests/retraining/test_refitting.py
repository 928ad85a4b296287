"""A model's file says all that is needed to fit it again as it was."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from shop import KINDS, NAMES, shop_log
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.core.tables.given_features import NONE_GIVEN
from osdl.data.demo import demo_ratings
from osdl.data.readers import ReadOptions
from osdl.model.storage import read_state, state_to_bytes
from osdl.retraining.inputs import Inputs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
FIXTURES = Path(__file__).parents[1] / "fixtures"
RATINGS = demo_ratings(users=80, items=30, seed=4).set_axis(["who", "film", "stars"], axis=1)
OF_RATINGS = {"user_column": "who", "item_column": "film", "rating_column": "stars"}
FILMS = pd.DataFrame({"film": RATINGS["film"].unique(), "code": [10, 20, 30] * 10})
TIMED = RATINGS.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(RATINGS.index * 7919 % 5000, unit="h"))
FITS = {
    "weighted events": (
        shop_log()[0][:1200],
        lambda x: osdl.fit(x, event_weights=KINDS, repeats=False, seed=2, **NAMES),
    ),
    "timed ratings": (TIMED, lambda x: osdl.fit(x, liked=1, seed=2, scale=(-12, 12), **OF_RATINGS)),
    "chosen settings": (
        RATINGS,
        lambda x: osdl.OSDL(osdl.Tree(3), kappa=0.1, centering="item", seed=5, ranking=True, **OF_RATINGS).fit(
            x, items=FILMS, item_kinds={"code": "category"}
        ),
    ),
}


def refitted(model, data):
    inputs = Inputs.read(
        osdl.OSDL.from_state(read_state(state_to_bytes(model.state_))), None, data, None, NONE_GIVEN, ReadOptions()
    )
    return osdl.OSDL.from_state(inputs.fitted(inputs.rows))


@pytest.mark.parametrize("kind", FITS)
def test_a_refit_is_the_same_call_on_the_new_data(kind):
    data, fit = FITS[kind]
    again, expected = refitted(fit(data[::2]), data), fit(data)
    assert_frame_equal(again.recommend(), expected.recommend())
    assert (repr(again), again.columns_, again.repeats_) == (repr(expected), expected.columns_, expected.repeats_)


def test_a_sweeps_settings_stay_where_a_fit_would_choose_its_own(shop):
    ranker = shop.model.state_.ranker
    generator = ranker.generator.with_settings(replace(ranker.generator.settings, shortlist=37))
    for tuned_size, expected in ((0, 37), (ranker.tuned_size, 200)):
        state = shop.model.state_.with_parameters(ranker=replace(ranker, generator=generator, tuned_size=tuned_size))
        again = refitted(osdl.OSDL.from_state(state), shop.earlier[:600]).state_.ranker
        assert again.generator.settings.shortlist == expected and bool(again.tuned_size) == bool(tuned_size)


def test_the_reading_options_of_the_first_fit_are_used_again():
    rows = shop_log()[0][["wine", "who"]].replace({"who": {"u1": "gäst"}})
    for name, part in (("first.txt", rows[:300]), ("all.txt", rows[:600])):
        part.to_csv(name, sep="~", header=False, index=False, encoding="cp850")
    flags = "--delimiter ~ --encoding cp850 --no-header --user-column 2 --item-column 1 --missing-id gäst"
    CliRunner().invoke(app, ["fit", "first.txt", "--out", "model.npz", *flags.split()], catch_exceptions=False)
    assert set(refitted(osdl.load("model.npz"), "all.txt").users_) == set(rows["who"][:600]) - {"gäst"}


@pytest.mark.parametrize("file", ["v1/learned.npz", "v2/automatic.npz"])
def test_a_model_of_an_earlier_release_is_fitted_again(file):
    old, rows = osdl.load(FIXTURES / file), RATINGS.set_axis(["user", "item", "rating"], axis=1)
    new = refitted(old, rows)
    assert new.state_.store.whole.size == len(rows) and type(new.state_.predictor) is type(old.state_.predictor)
    assert (new.ranking, new.correction, new.state_.seed) == (old.ranking, old.correction, old.state_.seed)
