"""The reading options reach --items and --users."""

import pandas as pd
import pytest
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.core.tables.given_features import GivenFeatures
from osdl.data.sources import prepare
from osdl.evaluation.features import features_summary

CATALOGUE = "item~section~kilos~added~stock\n" + "".join(f"p{x}~Чай~{x},250~0{x}/02/2024~0\n" for x in range(1, 7))
FLAGS = ["--encoding=cp1251", "--delimiter=~", "--decimal=,", "--date-order=dmy", "--missing=0"]
UNDERSTOOD = ["Чай", "1.25", "2024-02-01", "0"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [(f"u{x % 30}", f"p{1 + (x + x // 30) % 6}", 1_700_000_000 + 3600 * x) for x in range(300)]
    pd.DataFrame(rows, columns=["user", "item", "time"]).to_csv("log.csv", sep="~", index=False)
    (tmp_path / "items.csv").write_text(CATALOGUE, encoding="cp1251")


def run(*arguments):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def examples(model):
    return osdl.load(model).facts_["example"].tolist()


def test_fit_and_update_read_features_with_the_options_of_the_log():
    run("fit", "log.csv", "--items=items.csv", "--out=first.npz", *FLAGS)
    run("fit", "log.csv", "--out=bare.npz", "--delimiter=~")
    run("update", "bare.npz", "--items=items.csv", "--out=later.npz", *FLAGS)
    assert examples("first.npz") == examples("later.npz") == UNDERSTOOD


def test_shards_keep_the_options_with_their_features(tmp_path):
    run("ingest", "log.csv", "--items=items.csv", "--out=first", *FLAGS)
    run("ingest", "first", "--out=second")
    options = osdl.ReadOptions(encoding="cp1251", delimiter="~", decimal=",", date_order="dmy")
    for_sweep = prepare("log.csv", tmp_path, options=options, say=print, facts=GivenFeatures("items.csv"))
    for shards in ("first", "second", for_sweep):
        assert features_summary(shards)["example"].tolist() == UNDERSTOOD


@pytest.mark.filterwarnings("error::osdl.ReadWarning")
def test_a_backtest_reads_features_with_the_options_of_the_log():
    options = {"encoding": "cp1251", "delimiter": "~", "decimal": ",", "date_order": "dmy"}
    assert len(osdl.backtest("log.csv", 1, items="items.csv", **options)) == 1


def test_the_options_of_the_log_do_not_spoil_a_table_in_another_form(tmp_path):
    (tmp_path / "items.csv").write_text("item,section,kilos,added\np1,Чай ~ кофе,1.25,02/25/2024\n", encoding="utf-8")
    run("ingest", "log.csv", "--items=items.csv", "--out=shards", *FLAGS)
    assert features_summary("shards")["example"].tolist() == ["Чай ~ кофе", "1.25", "2024-02-25"]


def test_a_table_may_have_options_of_its_own():
    own = ["--item-option=encoding=cp1251", "--item-option=date-order=mdy", "--item-option=drop-column=stock"]
    run("ingest", "log.csv", "--items=items.csv", "--out=shards", *own, "--encoding=cp1250", *FLAGS[1:])
    assert features_summary("shards")["example"].tolist() == ["Чай", "1.25", "2024-01-02"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--item-option encoding=VALUE"),
        (["--item-option=sheet"], "must be like sheet=Products"),
        (["--item-option=shete=2"], "Did you mean 'sheet'"),
        (["--item-option=skip-rows=few"], "whole number"),
        (["--user-option=sheet=2"], "Give that table as --users"),
    ],
)
def test_a_table_or_an_option_that_cannot_be_used_is_refused(flags, message):
    with pytest.raises(osdl.OsdlError, match=message):
        run("fit", "log.csv", "--delimiter=~", "--items=items.csv", "--out=model.npz", *flags)
