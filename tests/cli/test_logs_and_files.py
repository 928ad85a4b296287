"""The commands with a log, and with files in the shapes that people have."""

import io
import json
import warnings

import pandas as pd
import pytest
from shop import KINDS, NAMES, shop_log, shop_model, wines
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app

FLAGS = [
    *(f"--{name.replace('_', '-')}={column}" for name, column in NAMES.items()),
    "--event-weights",
    json.dumps(KINDS),
]


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def table(*arguments):
    return pd.read_csv(io.StringIO(run(*arguments)), dtype={"user": str, "item": str})


def items(*arguments):
    return table(*arguments)["item"].tolist()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, part in zip(("earlier.csv", "later.csv"), shop_log(), strict=True):
        part.to_csv(name, index=False)
    shop_model().save("shop.npz")
    return tmp_path


def test_a_model_from_a_file_is_that_from_the_frame_and_every_command_knows_its_columns():
    model, later = osdl.load("shop.npz"), shop_log()[1]
    printed = json.loads(run("fit", "earlier.csv", "--out", "m.npz", "--json", *FLAGS))
    assert (printed["feedback"], printed["repeats"], printed["ratings"]) == ("events", True, 3500)
    assert osdl.load("m.npz").columns_ == model.columns_
    assert json.loads(run("evaluate", "m.npz", "later.csv", "--json")) == osdl.evaluate(model, later)
    assert "buy again" in (text := run("evaluate", "m.npz", "later.csv")) and "RMSE" not in text
    assert items("recommend", "m.npz", "--history", "later.csv") == model.recommend(history=later)["item"].tolist()
    unseen = model.recommend(later["who"], exclude=later, repeats=False)["item"].tolist()
    assert items("recommend", "m.npz", "--users", "later.csv", "--exclude", "later.csv", "--no-repeats") == unseen
    assert items("explain", "m.npz", "u1", 203) == model.explain("u1", 203)["item"].tolist()
    similar = table("similar", "m.npz", 203, "--titles", "earlier.csv", "--title-column", "did")
    assert similar["item"].tolist() == model.similar_items(203)["item"].tolist() and similar["title"].isin(KINDS).all()
    run("update", "m.npz", "later.csv", "--out", "m2.npz")
    assert items("recommend", "m2.npz") == model.partial_fit(later).recommend()["item"].tolist()
    assert json.loads(run("forget", "m2.npz", "u1", "--json"))["ratings"] == sum(pd.concat(shop_log())["who"] == "u1")
    with pytest.raises(osdl.OsdlError, match="no ratings to predict"):
        run("predict", "m.npz", "later.csv")


def test_a_history_with_no_times_is_in_the_order_of_its_rows(files):
    visit = pd.DataFrame({"user": "guest", "item": ["240", "205", "206"]})
    for rows in (visit, visit[::-1]):
        rows.to_csv("visit.csv", index=False)
        scores = table("recommend", "shop.npz", "--history", "visit.csv")["score"]
        assert scores.tolist() == pytest.approx(shop_model().recommend(history=rows)["score"].tolist(), rel=1e-5)


def test_an_update_can_add_a_kind_of_event(files):
    (files / "more.csv").write_text("who,wine,did\nu1,259,ban\n")
    with pytest.raises(osdl.OsdlError, match="no weight for the event 'ban'"):
        run("update", "shop.npz", "more.csv", "--out", "m.npz")
    run("update", "shop.npz", "more.csv", "--out", "m.npz", "--event-weights", "ban=-99")
    assert "259" in set(items("recommend", "shop.npz", "u1", "-n", 60)) - set(
        items("recommend", "m.npz", "u1", "-n", 60)
    )


@pytest.mark.parametrize("split", ["time", "user-time"])
def test_of_shards_split_by_time_all_but_the_test_part_is_learned(split):
    run("ingest", "earlier.csv", "--out", "shards", "--split", split, *FLAGS)
    run("fit", "shards", "--out", "m.npz")
    tested = sum(pd.read_parquet("shards")["split"] == "test")
    assert osdl.load("m.npz").state_.store.whole.size == 3500 - tested
    result = json.loads(run("evaluate", "m.npz", "shards", "--json"))
    assert (result["ratings"], result["already_known"]) == (tested, 0)
    assert result["ndcg"] > result["baselines"]["recent_favourites"]["ndcg"]


def test_a_model_whose_items_are_called_user_reads_its_files_and_its_own_results(parts):
    ratings = parts[0][:3000].rename(columns={"user": "rater", "item": "user", "rating": "marks"})
    ratings.to_csv("people.csv", index=False)
    flags = ["--user-column=rater", "--item-column=user", "--rating-column=marks", "--liked=2"]
    run("fit", "people.csv", "--out", "m.npz", *flags)
    model = osdl.load("m.npz")
    assert model.liked_ == 2
    assert table("predict", "m.npz", "people.csv")["prediction"].tolist() == pytest.approx(
        model.predict(ratings), abs=1e-4
    )
    run("recommend", "m.npz", "-n", 1, "--out", "first.csv")
    second = table("recommend", "m.npz", "-n", 2).query("rank == 2")["item"].tolist()
    assert items("recommend", "m.npz", "-n", 1, "--exclude", "first.csv") == second


@pytest.mark.filterwarnings("ignore::osdl.ReadWarning")
@pytest.mark.parametrize(
    "text", ["[203, 207, 211]", "203,Old Red\n207,Dry White\n211,Rosé", "203,207,211", ",0\n0,203\n1,207\n2,211"]
)
def test_a_list_to_exclude_may_have_any_usual_shape(files, text):
    (files / "exclude.txt").write_text(text + "\n")
    everything, rest = (
        set(items("recommend", "shop.npz", "u1", "-n", 60, *x)) for x in ([], ["--exclude", "exclude.txt"])
    )
    assert everything - rest == {"203", "207", "211"}


def test_a_history_with_no_users_is_refused_with_the_mend(files, model):
    model.save("m.npz")
    (files / "mine.csv").write_text("movie_id,tmdb_id,rating,title\n4,71,3.0,Up\n5,72,4.5,Heat\n6,73,1.0,Jaws\n")
    with pytest.raises(osdl.OsdlError, match="add a column of users"):
        run("recommend", "m.npz", "--history", "mine.csv")


def test_titles_that_do_not_match_get_a_note(files):
    for name, zeros in (("good.csv", ""), ("padded.csv", "00")):
        (files / name).write_text("item,title\n" + "".join(f"{zeros}{item},Wine {item}\n" for item in range(200, 260)))
    with warnings.catch_warnings(action="error"):
        run("explain", "shop.npz", "u1", 203, "--titles", "good.csv")
    with pytest.warns(UserWarning, match="10 of the 10 items listed .* no title .* '00200'"):
        run("recommend", "shop.npz", "u1", "--titles", "padded.csv")


def test_parquet_is_written_when_the_first_users_get_no_rows(files):
    last = shop_model().users_[-1]
    (files / "titles.csv").write_text("item,title\n203,Old Red\n")
    (files / "users.txt").write_text("\n".join(shop_model().users_))
    for row, titles in ((f"{last},203", ["Old Red"]), ("nobody,203", [])):
        (files / "wanted.csv").write_text(f"user,item\n{row}\n")
        run(
            "recommend",
            "shop.npz",
            "--users=users.txt",
            "--candidates=wanted.csv",
            "--titles=titles.csv",
            "--out=o.parquet",
        )
        assert pd.read_parquet("o.parquet")["title"].tolist() == titles


@pytest.mark.parametrize(("command", "mend"), [("recommend", "--user=-1Ab_x"), ("forget", "then --")])
def test_an_id_that_starts_with_a_hyphen_is_told_how_to_get_in(command, mend):
    result = CliRunner().invoke(app, [command, "shop.npz", "-1Ab_x"])
    assert result.exit_code == 2 and mend in result.output


def test_a_model_remembers_that_its_files_dates_start_with_the_day():
    earlier, later = shop_log()
    later = later[(later["at"].dt.day <= 12) & (later["at"].dt.day != later["at"].dt.month)]
    for name, part in (("earlier.csv", earlier), ("later.csv", later)):
        part.to_csv(name, index=False, date_format="%d/%m/%Y %H:%M")
    run("fit", "earlier.csv", "--out", "m.npz", *FLAGS)
    run("update", "m.npz", "later.csv", "--out", "m2.npz")
    assert osdl.load("m2.npz").state_.store.whole.times.max() == later["at"].max().timestamp()


@pytest.mark.parametrize("by_shards", [False, True])
def test_facts_come_with_a_fit_or_with_an_update(files, by_shards):
    rows = "".join(f"{item},{item % 3},{'red' if item % 2 else 'white'},{1800 + item}\n" for item in range(200, 262))
    (files / "wines.csv").write_text("wine,cellar,colour,year\n" + rows)
    (files / "more.csv").write_text("colour,wine\nred,300\n")
    (files / "people.csv").write_text("who,town\nu1,Ayr\nu2,Ely\nnew,Ayr\n")
    facts = ["--items=wines.csv", "--item-kinds=cellar=category", *FLAGS]
    if by_shards:
        run("ingest", "earlier.csv", "--out=shards", *facts)
    run("fit", "--out=m.npz", *(["shards"] if by_shards else ["earlier.csv", *facts]))
    printed = json.loads(run("update", "m.npz", "--items=more.csv", "--users=people.csv", "--out=m2.npz", "--json"))
    assert (printed["ratings"], printed["new_users"], printed["new_items"]) == (0, 1, 1)
    kinds = osdl.load("m2.npz").facts_.set_index("column")["kind"]
    assert kinds[["cellar", "year", "town"]].tolist() == ["category", "number", "category"]
    assert set(items("recommend", "m2.npz", "u1", "--candidates=261,300")) == {"261", "300"}
    with pytest.raises(osdl.OsdlError, match="nothing to learn from"):
        run("update", "m.npz", "--out=m3.npz")


@pytest.mark.parametrize(
    ("flags", "rules"),
    [
        (["--where=colour=red, white", "--where=colour=rosé", "--where=year=1963"], {"where": {"year": [1963]}}),
        (["--where=year>=1970", "--where=year <= 1975"], {"where": {"year": {"min": 1970, "max": 1975}}}),
        (['--where={"colour": "red"}', "--novelty=0.5"], {"where": {"colour": "red"}, "novelty": 0.5}),
        (["--at-most=colour=2"], {"at_most": {"colour": 2}}),
    ],
)
def test_rules_as_flags_give_the_librarys_lists(flags, rules):
    (model := osdl.load("shop.npz").add_items(wines())).save("m.npz")
    listed = items("recommend", "m.npz", "u1", *flags)
    assert listed == model.recommend("u1", **rules)["item"].tolist() != items("recommend", "m.npz", "u1")
    assert listed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--where=colour!=red"], "COLUMN=VALUE"),
        (["--where={colour: red}"], "not valid JSON"),
        (["--where=year=1990", "--where=year>=1980"], "two rules"),
        (["--at-most=colour"], "COLUMN=NUMBER"),
    ],
)
def test_a_rule_that_cannot_be_read_is_refused(flags, message):
    with pytest.raises(osdl.OsdlError, match=message):
        run("recommend", "shop.npz", "u1", *flags)


def test_the_kinds_of_event_count_in_shards_as_they_do_in_a_file():
    run("ingest", "earlier.csv", "--out=shards", "--test=later.csv", *FLAGS)
    of_shards, of_file = (json.loads(run("evaluate", "shop.npz", test, "--json")) for test in ("shards", "later.csv"))
    assert of_shards == of_file
    run("fit", "shards", "--out=m.npz", *FLAGS)
    assert osdl.load("m.npz").columns_ == shop_model().columns_
