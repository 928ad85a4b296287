"""`osdl experiment`, on real stores whose lists and events are known."""

import json

import numpy as np
import pytest
from sweeps import mlflow_client
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.evaluation.experiment.rates import compared
from osdl.event_store.records import Event, ShownList
from osdl.event_store.store import EventStore
from osdl.tracking.workspace import Workspace

START, HOUR = 1_700_000_000.5, 3600


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with EventStore(tmp_path / "events.db", create=True) as store:
        yield store


def listed(name, user, arm, hours=0, items=("a", "b"), **changes):
    shown = ShownList(name, START + HOUR * hours, user, None, "recommend", list(items), arm, arm, 0.5)
    return shown._replace(**changes)


def fill(store, buyers, users=(200, 200), kind="buy"):
    """Each user gets one list. So many of each arm buy from it."""
    for arm, size, count in zip(("control", "challenger"), users, buyers, strict=True):
        store.add_lists([listed(f"{arm}{n}", f"{arm}{n}", arm, n / size) for n in range(size)])
        store.append([Event("a", f"{arm}{n}", event=kind, time=START + HOUR) for n in range(count)])


def judged(store, **options):
    return osdl.experiment(store.name, track=False, **options)


def counts(store, **options):
    return tuple(judged(store, **options).loc[0, ["control_count", "challenger_count"]])


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        (Event("z", "someone", time=START + 99 * HOUR, list_id="second"), (0, 1)),
        (Event("a", "ann", time=START + HOUR), (1, 0)),
        (Event("a", session="visit", time=START + HOUR), (0, 1)),
        (Event("a", "ann", time=START + 25 * HOUR), (0, 0)),
        (Event("a", "ann", time=START - 1), (0, 0)),
        (Event("z", "ann", time=START + HOUR), (0, 0)),
        (Event("a", "visit", time=START + HOUR), (0, 0)),
        (Event("b", "ann", time=START + 3 * HOUR), (0, 0)),  # a later list, which is in no arm, showed it
    ],
)
def test_an_event_goes_to_the_list_that_it_names_or_the_latest_that_showed_it(store, event, expected):
    outside = listed("third", "ann", "control", 2, ["b"])._replace(arm=None, share=None)
    store.add_lists([listed("first", "ann", "control"), listed("second", None, "challenger", session="visit"), outside])
    store.append([event])
    assert counts(store) == expected


def test_the_time_for_crediting_and_the_target_can_be_chosen(store):
    fill(store, (20, 40))
    store.append([Event("b", "control1", event="View", time=START + 30 * HOUR)])
    assert counts(store) == (20, 40) and counts(store, within_hours=48) == (21, 40)
    assert counts(store, within_hours=48, target="view") == (1, 0)
    assert "no event of the kind 'order'" in judged(store, target="order").attrs["notes"][0]


@pytest.mark.parametrize(
    ("buyers", "winner", "words"),
    [
        ((40, 100), "challenger", "is higher in buy per list, with a lift of +150.0%"),
        ((100, 40), "control", "is lower in buy per list, with a lift of -60.0%"),
        ((40, 44), None, "no clear difference"),
        ((0, 30), "challenger", "the control has no such event"),
        ((2, 5), None, "too early"),
    ],
)
def test_one_sentence_says_whether_the_arms_differ(store, buyers, winner, words):
    fill(store, buyers)
    result = judged(store)
    assert result.attrs["winner"] == winner and words in result.attrs["verdict"] and not result.attrs["notes"]
    assert tuple(result.loc[0, ["control", "challenger"]]) == (buyers[0] / 200, buyers[1] / 200)


def test_arms_that_do_not_fit_the_share_get_a_warning(store):
    fill(store, (40, 40), users=(300, 200))
    about = judged(store).attrs
    assert not about["fits_share"] and "40.0% of 500 users, not 50.0%" in about["notes"][0]


def test_a_crawler_does_not_decide(store):
    fill(store, (40, 40))
    store.append([Event("a", "challenger0", event="buy", time=START + HOUR + n) for n in range(5000)])
    result = judged(store)
    assert result.attrs["winner"] is None and abs(result.loc[0, "lift"]) < 0.1


def test_a_new_version_starts_a_new_test(store):
    fill(store, (40, 100))
    later = [listed("x", "x", "control", 48), listed("y", "y", "challenger", 48, version="2")]
    store.add_lists(later)
    assert judged(store).attrs["tests"] == [2] and counts(store) == (0, 0) and counts(store, test=1) == (40, 100)
    assert judged(store, since="2023-01-01").attrs["tests"] == [1, 2]


@pytest.mark.parametrize("lift", [0, 0.1])
def test_intervals_cover_the_truth_though_each_user_s_clicks_go_together(lift):
    random, covered, claimed = np.random.default_rng(0), [], []
    for _ in range(300):
        lists, is_challenger = random.poisson(random.lognormal(1, 1, 8000)), random.random(8000) < 0.3
        found = compared(
            random.poisson(lists * random.beta(2, 4, 8000) * (1 + lift * is_challenger)), lists, is_challenger
        )
        covered.append(found.lift.low <= lift <= found.lift.high)
        claimed.append(found.p_value < 0.05)
    assert 0.92 <= np.mean(covered) <= 0.98
    assert np.mean(claimed) > 0.7 if lift else np.mean(claimed) == pytest.approx(1 - np.mean(covered))


@pytest.mark.slow
def test_the_command_writes_a_page_and_a_run(store, tmp_path):
    fill(store, (40, 100), kind="<b>$x^$")
    done = CliRunner().invoke(app, ["experiment", "--events", store.name, "--json"], catch_exceptions=False)
    result, page = json.loads(done.stdout), (tmp_path / "experiment.html").read_text()
    assert "<img" in page and "&lt;b&gt;$x^$ per list" in page and "<b>" not in page
    run = (client := mlflow_client(Workspace().tracking_uri)).get_run(result["run_id"])
    assert run.data.metrics["lift"] == pytest.approx(1.5) and run.data.tags["osdl.outcome"] == "challenger wins"
    assert [each.path for each in client.list_artifacts(result["run_id"])] == ["experiment.html"]


def test_what_cannot_be_judged_is_refused(store):
    with pytest.raises(osdl.OsdlError, match="no list of an A/B test"):
        judged(store)
    fill(store, (1, 1))
    store.add_lists([listed("later", "ann", "control", 240)])
    refused = {
        "must be a time": {"since": "soon"},
        "No list of a test lies": {"since": "2030-01-01"},
        "Choose another period": {"since": START + 100 * HOUR, "until": START + 110 * HOUR},
        "Check page": {"page": "related"},
        "would overwrite": {"out": store.name},
    }
    for words, options in refused.items():
        with pytest.raises(osdl.OsdlError, match=words):
            judged(store, **options)
