"""`osdl.backtest`, against `osdl.fit`, `osdl.evaluate` and `partial_fit` called by hand."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import osdl
from osdl.data.demo import demo_items, demo_log, demo_shop
from osdl.data.ingest import ingest
from osdl.evaluation.backtest import running

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning", "ignore::osdl.ReadWarning")
SMALL = demo_log(users=80, items=48, days=90)
FUNNEL = demo_shop(users=60, items=48, days=90)
DETAILS = {"session_column": "session", "event_id_column": "event_id", "context_columns": ["device"], "target": "buy"}


@pytest.fixture(scope="module")
def shop():
    return osdl.backtest("demo-log", periods=2)


@pytest.fixture
def fitted(monkeypatch):
    """The states of the models that a backtest fits, the latest cut first."""
    states = []

    def fit(*arguments, **options):
        states.append((model := osdl.fit(*arguments, **options)).state_)
        return model

    monkeypatch.setattr(running, "fit", fit)
    return states


def figure(result, system, measure="ndcg", period=None):
    wanted = {"measure": measure, "system": system, "period": period}
    (found,) = (each for each in result.attrs["figures"] if wanted.items() <= each.items())
    return found


def parts_at(rows, starts):
    return [part for _, part in rows.groupby(np.searchsorted(starts, rows["time"], side="right"))]


def test_the_demo_shop_is_seeded_and_its_names_are_sources(tmp_path, monkeypatch):
    log = osdl.read_events("demo-log")
    assert log.equals(demo_log()) and not log.equals(demo_log(seed=1))
    assert set(log["item"]) <= set(demo_items()["item"]) and demo_items(500)["name"].is_unique
    manifest = ingest("demo-log", tmp_path / "shards", items="demo-items")
    assert manifest.synthetic and manifest.splitting["method"] == "time" and list(manifest.facts) == ["item"]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo-log").write_text("user,item\na,b\n")
    assert len(osdl.read_events("demo-log")) == 1


def test_on_the_demo_shop_a_model_beats_the_baselines_and_goes_stale_unless_it_is_updated(shop):
    assert all(figure(shop, each)["change_high"] < 0 for each in ("buy_again", "recent_favourites", "most_liked"))
    assert figure(shop, "unchanged_1")["change_high"] < 0
    assert max(shop["ndcg_unchanged_1"][1], shop["ndcg_histories_1"][1]) < shop["ndcg_updated_1"][1]
    assert (shop["ndcg_low"] < shop["ndcg"]).all() and (shop["ndcg"] < shop["ndcg_high"]).all()
    assert "osdl beats the best baseline" in shop.attrs["summary"] and "synthetic" in shop.attrs["notes"][0]


def test_the_figures_are_those_of_fit_evaluate_and_partial_fit(shop):
    before, first, second = parts_at(demo_log(), shop["start"])
    assert (shop["train"][0], *shop["test"]) == (len(before), len(first), len(second))
    assert shop["test"].tolist() == pytest.approx([len(demo_log()) / 10] * 2, abs=5)
    model = osdl.fit(before)
    own = osdl.evaluate(model, first)
    expected = {name: own[name] for name in ("ndcg", "recall", "hit_rate", "users", "ranked_users")}
    expected |= {f"ndcg_{name}": each["ndcg"] for name, each in own["baselines"].items()}
    assert shop.loc[0, list(expected)].to_dict() == pytest.approx(expected)
    assert [shop["ndcg_low"][0], shop["ndcg_high"][0]] == pytest.approx(own["intervals"]["ndcg"], abs=0.01)
    later = {
        "ndcg_unchanged_1": osdl.evaluate(model, second)["ndcg"],
        "ndcg_histories_1": osdl.evaluate(model, second, history=pd.concat([before, first]))["ndcg"],
        "ndcg_updated_1": osdl.evaluate(model.partial_fit(first), second)["ndcg"],
    }
    assert shop.loc[1, list(later)].to_dict() == pytest.approx(later) and shop.loc[0, list(later)].isna().all()
    whole = np.average(shop["ndcg_buy_again"], weights=shop["ranked_users"])
    assert figure(shop, "buy_again")["value"] == pytest.approx(whole)
    assert figure(shop, "unchanged_1")["change"] == pytest.approx(later["ndcg_unchanged_1"] / shop["ndcg"][1] - 1)


def test_nothing_after_a_cut_changes_the_model_before_it(fitted, tmp_path):
    rated = SMALL.drop_duplicates(["user", "item"])[["user", "item", "time"]]
    rated = rated.assign(rating=1.0 + rated["item"].astype(int) % 5)
    start = rated["time"].max() - pd.Timedelta(days=20)
    before, later = rated[rated["time"] <= start], rated[rated["time"] > start]
    # A wider scale, a new item with new words, a new user, and second ratings of the earliest pairs.
    other = pd.concat([later.assign(rating=later["rating"] + 1), later[-1:].assign(user="newcomer", item="novelty")])
    pd.concat([before, other, before[:30].assign(time=later["time"].max(), rating=2.0)]).to_csv(
        tmp_path / "other.csv", index=False
    )
    items = demo_items(48)
    more = pd.concat([items, items[:1].assign(item="novelty", name="Zinc zither", category="Music", price=1e4)])
    result = osdl.backtest(rated, 1, days=20, items=items.set_index("item"))
    changed = osdl.backtest(tmp_path / "other.csv", 1, days=20, items=more)
    for state, name in zip(fitted, "ab", strict=True):
        osdl.OSDL.from_state(state).save(tmp_path / f"{name}.npz")
    with np.load(tmp_path / "a.npz") as a, np.load(tmp_path / "b.npz") as b:
        assert a.files == b.files and [name for name in a.files if a[name].tobytes() != b[name].tobytes()] == []
    assert set(fitted[0].items.texts) == set(before["item"]) != set(items["item"])
    assert result["liked"][0] == changed["liked"][0] == 4 and result["rmse"][0] < changed["rmse"][0]
    assert any(note.startswith("30 ratings in the periods only change") for note in changed.attrs["notes"])
    own = osdl.evaluate(osdl.OSDL.from_state(fitted[0]), later)
    expected = [own["rmse"], own["mae"], own["baselines"]["bias"]["rmse"], own["ndcg"]]
    assert result.loc[0, ["rmse", "mae", "rmse_bias", "ndcg"]].tolist() == pytest.approx(expected)


def test_rows_of_one_time_stay_together_and_options_reach_the_fits(fitted):
    weekly = SMALL.assign(time=SMALL["time"].dt.floor("7D"), did=np.where(SMALL["weight"] > 1, "buy", "view"))
    weekly = weekly.rename(columns={"user": "who"}).drop(columns="weight").sample(frac=1, random_state=0)
    undated = weekly[:5].assign(time=pd.NaT, item="undated")
    options = {"user_column": "who", "event_column": "did", "event_weights": "view=1,buy=5", "repeats": False}
    with pytest.warns(osdl.ReadWarning, match="Dropped 5 rows with no time"):
        result = osdl.backtest(pd.concat([weekly, undated]), 2, items="demo-items", max_users=10, **options)
    assert result["train"].tolist() == [(weekly["time"] < start).sum() for start in result["start"]]
    for state, start in zip(fitted, result["start"][::-1], strict=True):
        assert state.store.whole.times.max() < start.timestamp() and "undated" not in state.items.texts
        assert state.schema.event_weights == {"view": 1, "buy": 5} and not state.feedback.repeats
    assert "too few to trust the intervals" in result.attrs["summary"]
    assert result["ranked_users"].tolist() == [10, 10] and result["ndcg_updated_1"][1] > 0


def test_with_a_target_sessions_and_context_the_figures_are_those_of_evaluate(fitted):
    result = osdl.backtest(FUNNEL, 2, items=demo_items(48), **DETAILS)
    before, first, second = parts_at(FUNNEL, result["start"])
    model = osdl.OSDL.from_state(fitted[1])
    assert model.target_ == result.attrs["target"] == ["buy"] and "The target is 'buy'" in result.attrs["summary"]
    assert fitted[1].store.training_log.size == len(before) > fitted[1].store.whole.size  # guests teach it
    first, second = (part.rename(columns={"device": "context.device"}) for part in (first, second))
    own = osdl.evaluate(model, first)
    expected = {"ndcg": own["ndcg"]} | {f"ndcg_{name}": each["ndcg"] for name, each in own["baselines"].items()}
    assert result.loc[0, list(expected)].to_dict() == pytest.approx(expected)
    assert result["ndcg_unchanged_1"][1] == pytest.approx(osdl.evaluate(model, second)["ndcg"])


def test_a_sign_in_or_a_copy_of_an_event_after_a_cut_stays_out_of_the_model_and_the_test(fitted):
    early = FUNNEL[:2].assign(user=None, session="long", item="secret", event_id=["a", "b"])
    sign_in = FUNNEL[-1:].assign(user="1", session="long", event_id="c")
    again = FUNNEL[100:103].assign(time=FUNNEL["time"].max())
    nobody = FUNNEL[:4].assign(user=None, session=None, event_id=None)
    with pytest.warns(osdl.ReadWarning) as caught:
        result = osdl.backtest(pd.concat([FUNNEL, early, sign_in, again, nobody]), 1, **DETAILS)
    notes = " ".join(str(each.message) for each in caught)
    assert "Dropped 4 rows with no user and no session" in notes and "Dropped 3 repeated event ids" in notes
    assert result["train"][0] + result["test"][0] == len(FUNNEL) + 3
    store, (secret,) = fitted[0].store, fitted[0].items.find(["secret"])
    assert secret in store.guests.items and secret not in store.whole.items


@pytest.mark.parametrize("weights", [None, "view=1,cart=2,buy=4"])
def test_shards_bring_their_target_and_their_kinds_are_weighted_once(weights, fitted, tmp_path):
    options = osdl.ReadOptions(event_weights="view=1,cart=2,buy=4")
    ingest(FUNNEL.dropna(), tmp_path, options=options, split=osdl.SplitOptions(target="buy"))
    assert osdl.backtest(tmp_path, 1, event_weights=weights).attrs["target"] == ["buy"]
    assert set(fitted[0].store.whole.values) == {1, 2, 4}


def test_a_note_says_if_most_choices_are_of_items_that_no_list_could_hold():
    news = SMALL.assign(item=SMALL["item"].mask(SMALL["time"] > SMALL["time"].max() - pd.Timedelta(days=10), "scoop"))
    assert "100% of the users' choices are items that are new" in osdl.backtest(news, 1, days=10).attrs["summary"]


def test_stray_times_get_a_note_and_shape_no_period():
    strays = SMALL[:2].assign(time=pd.to_datetime(["2099-01-01", "1971-01-01"]))
    with pytest.warns(osdl.ReadWarning, match="Dropped 2 rows whose times lie far"):
        result = osdl.backtest(pd.concat([SMALL, strays]), 1, days=10)
    pd.testing.assert_frame_equal(result, osdl.backtest(SMALL, 1, days=10))


def test_current_lists_are_the_latest_from_before_each_period(tmp_path):
    starts = osdl.backtest(SMALL, 2, max_age=0)["start"]
    _, *periods = parts_at(SMALL, starts)
    answers = pd.concat(part[["user", "item"]].assign(time=start) for part, start in zip(periods, starts, strict=True))
    wrong = answers.assign(item="nothing", time=answers["time"] + pd.Timedelta(seconds=1))
    filler = answers.drop_duplicates(["user", "time"]).assign(item="filler", rank=2)
    lists = pd.concat([filler, answers.assign(rank=1), wrong.assign(rank=1)])
    lists.rename(columns=str.title).to_csv(tmp_path / "lists.csv", index=False)
    result = osdl.backtest(SMALL, 2, max_age=0, current=tmp_path / "lists.csv")
    assert result["ndcg_current"].tolist() == pytest.approx([1, 1]) and "ndcg_updated_1" not in result
    assert "osdl loses to your current lists" in result.attrs["summary"] and not result.attrs["notes"]


def test_a_function_gets_only_earlier_rows_and_a_list_with_no_user_is_for_everyone():
    seen = []

    def one_item(before, users):
        seen.append(before["time"].max())
        return pd.DataFrame({"item": [int(SMALL["item"].iloc[-1])]})

    result = osdl.backtest(SMALL, 1, k=1, current=one_item)
    period = parts_at(SMALL, result["start"])[1]
    assert seen[0] < result["start"][0]
    assert result["ndcg_current"][0] == pytest.approx(
        period["item"].eq(SMALL["item"].iloc[-1]).groupby(period["user"]).any().mean()
    )
    notes = " ".join(osdl.backtest(SMALL, 1, current=period[["user", "item"]][:1]).attrs["notes"])
    assert "given the favourites" in notes and "have no times" in notes


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("demo", {}, "has no times"),
        (SMALL[["user", "item"]], {}, "have no times"),
        (SMALL, {"time_column": "none"}, "have no times"),
        (SMALL.assign(time=SMALL.groupby("user").cumcount() + 1), {}, "count each user's events"),
        (SMALL.assign(time=SMALL["time"].dt.to_period("M").dt.start_time), {}, "too few different times"),
        (SMALL.assign(time=np.arange(len(SMALL))), {"days": 7}, "not dates"),
        (SMALL[:100], {}, "for period 1. Each part needs at least 20"),
        (SMALL, {"days": 40}, "leaves 0 for the part before the first cut"),
        (SMALL, {"periods": 0}, "periods must be a whole number"),
        (SMALL, {"weight_colum": "weight"}, "Did you mean 'weight_column'"),
        (SMALL, {"event_weights": "buy=5"}, "no column of kinds"),
        (SMALL, {"target": "buy"}, "no column of kinds for the target"),
        (SMALL, {"target": "buy", "feedback": "ratings"}, "is for events"),
        (FUNNEL, {"target": "bye"}, "no event of the target kind 'bye'"),
        (pd.concat([FUNNEL, FUNNEL[-1:].assign(event="gift")]), {"target": "gift"}, "comes before the first cut"),
        (FUNNEL.drop(columns="user"), {"session_column": "session"}, "Every event is a guest's"),
        (SMALL, {"liked": 3}, "liked is for ratings"),
        (SMALL, {"items": demo_items().assign(item=lambda x: "x" + x["item"])}, "none of the items"),
        (SMALL, {"current": [1, 2]}, "must be a table of lists"),
        (SMALL, {"current": pd.DataFrame({"a": [1]})}, "no column of items"),
        (SMALL, {"current": pd.DataFrame({"item": ["x"]})}, "No item in current"),
        (SMALL, {"current": pd.DataFrame({"item": [1], "time": ["2030-01-01"]})}, "no list from before"),
    ],
)
def test_what_cannot_be_backtested_is_refused_with_the_reason(data, options, message):
    with pytest.raises(osdl.OsdlError, match=message):
        osdl.backtest(data, **options)


def test_a_page_that_would_overwrite_the_data_or_cannot_be_written_is_refused_at_once(tmp_path):
    SMALL.to_csv(path := tmp_path / "log.csv", index=False)
    with pytest.raises(osdl.OsdlError, match="would overwrite"):
        osdl.backtest(path, out=path, feedback="events")
    with pytest.raises(osdl.OsdlError, match="cannot be written"):
        osdl.backtest(SMALL, out=path / "pages" / "page.html")


def test_the_command_writes_a_page_and_json_and_loads_neither_ray_nor_mlflow(tmp_path):
    SMALL.rename(columns={"weight": "n"}).to_csv(tmp_path / "log.csv", index=False)
    script = (
        "import atexit, sys; from osdl.cli.main import main; "
        "atexit.register(lambda: print(sorted({'ray', 'mlflow'} & set(sys.modules)))); main()"
    )
    arguments = ["backtest", "log.csv", "--weight-column=n", "--periods=2", "--out=page.html", "--json"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    printed, loaded = done.stdout.splitlines()
    (first, second), page = json.loads(printed)["periods"], (tmp_path / "page.html").read_text()
    assert loaded == "[]" and first["ndcg_updated_1"] is None
    assert all(f"{second[name]:.4f}" in text for name in ("ndcg", "ndcg_updated_1") for text in (page, done.stderr))
    assert page.count('src="data:image/png') == page.count("src=") == 1 and "href=" not in page
