"""Candidate generation: where signals have little to say, and with a signal of a test's own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from logs import fitted, items_of, sequel_of, tables

import osdl
from osdl.core.rows import Rows
from osdl.ranking.generator import Prior
from osdl.ranking.settings import Setting
from osdl.ranking.signals import base
from osdl.ranking.signals.base import Signal
from osdl.ranking.signals.registry import SIGNALS, signal_type
from osdl.sweep.spec.ranker import parse_ranker


def test_a_history_that_only_speaks_against_items_gets_shares_of_a_sensible_size():
    history = pd.DataFrame({"user": "guest", "item": [1], "quantity": 1, "action": "hide"})
    model = fitted("weighted events")
    shares = model.explain("guest", sequel_of(1), history).set_index("item")["relevance"]
    # The item's popularity is all that speaks for it, and so is what the shares are measured in.
    popularity = model.state_.ranker.generator.prior.scores[model.state_.items.locate([sequel_of(1)])[0]]
    assert -100 < shares[1] * popularity < 0


@pytest.mark.parametrize(("user", "item"), [("nobody", 1), (1, "nothing")])
def test_an_explanation_of_events_speaks_of_no_prediction(user, item):
    with pytest.warns(osdl.FallbackWarning, match="no events of this user, or does not know this item"):
        fitted("timed events").explain(user, item)


def test_a_model_that_has_forgotten_everyone_takes_new_items():
    model = fitted("timed events")
    model.forget(model.users_).add_items(pd.DataFrame({"item": [1, 5000], "brand": "a"}))
    history = pd.DataFrame({"user": "guest", "item": [1]})
    assert items_of(model, "guest", 1, history=history, candidates=[2, 5000], where={"brand": "a"}) == [5000]


def test_with_no_weight_on_any_other_signal_the_candidates_are_the_most_popular_items():
    state = fitted("untimed events").state_
    generator = state.ranker.generator
    weights = dict.fromkeys(generator.signals, 0.0) | {"popularity": 1.0}
    settings = replace(generator.settings, signals=weights, shortlist=10)
    generator = replace(generator, settings=settings, prior=Prior.of(generator.signals, settings))
    user = state.histories(["1"])
    candidates = generator.candidates(generator.users(user, None), user)
    others = pd.Series(state.parameters.item_counts).drop(user.items)
    assert sorted(others[candidates.items]) == sorted(others.nlargest(10))


def test_a_signal_comes_after_those_that_it_needs():
    for position, name in enumerate(SIGNALS):
        assert set(signal_type(name).needs) <= set(list(SIGNALS)[:position])


STRIDE = Setting("stride", lambda items: 6, (1, 50))


class AfterTheLast(Signal):
    """It reads order, is not linear, and has a setting of its own."""

    weight = 50.0
    settings = (STRIDE,)

    def retrieve(self, users):
        last = users.pairs.where(users.steps == 0)
        return Rows(last.starts, (last.items + users.settings[STRIDE]) % 250, np.ones(last.size, np.float32))

    def features(self, users, candidates):
        return {"is_next": candidates.rows.among(self.retrieve(users))}


def test_a_new_signal_is_one_class_and_one_line(monkeypatch, tmp_path):
    monkeypatch.setattr(base, "AfterTheLast", AfterTheLast, raising=False)
    monkeypatch.setitem(SIGNALS, "after_the_last", "base:AfterTheLast")
    log = tables("timed events")[0]
    osdl.fit(log).save(tmp_path / "model.npz")
    model = osdl.load(tmp_path / "model.npz").partial_fit(log.tail(1).assign(item=40, user=1000))
    assert "after_the_last.is_next" in model.state_.ranker.generator.settings.features
    assert model.explain(1000, 46).set_index("item")["relevance"]["(baseline)"] > 0.9
    assert parse_ranker({"stride": [3, 6]}) == {"stride": (3, 6)}
