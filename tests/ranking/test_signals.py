"""The first stage where its signals have little or nothing to say."""

from dataclasses import replace

import pandas as pd
import pytest
from logs import fitted, items_of, sequel_of

import osdl


def test_a_history_that_only_speaks_against_items_gets_shares_of_a_sensible_size():
    history = pd.DataFrame({"user": "guest", "item": [1], "quantity": 1, "action": "hide"})
    model = fitted("weighted events")
    shares = model.explain("guest", sequel_of(1), history).set_index("item")["relevance"]
    # The item's popularity is all that speaks for it, and so is what the shares are measured in.
    popularity = model.state_.ranker.relevance.prior[model.state_.items.locate([sequel_of(1)])[0]]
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


def test_with_no_weight_on_any_proposal_the_shortlist_is_the_most_popular_items():
    state = fitted("untimed events").state_
    relevance = state.ranker.relevance
    weights = dict.fromkeys(relevance.signals, 0.0) | {"popularity": 1.0}
    relevance = replace(relevance, settings=replace(relevance.settings, signals=weights, shortlist=10))
    user = state.histories(["1"], None)
    shortlist = relevance.shortlists(relevance.histories(user, None), user)
    others = pd.Series(state.item_counts).drop(user.items)
    assert sorted(others[shortlist.items]) == sorted(others.nlargest(10))
