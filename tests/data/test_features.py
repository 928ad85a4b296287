from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from films import films

import osdl
from osdl.core.tables.given_features import GivenFeatures
from osdl.data.ingest import ingest
from osdl.data.readers import read_features
from osdl.data.shards import verify_shards
from osdl.data.sources import prepare
from osdl.evaluation.dataset import load_dataset
from osdl.evaluation.features import features_summary

pytestmark = pytest.mark.filterwarnings("ignore::osdl.ReadWarning")
ITEMS, USERS, TRAIN, *_ = films()


def test_shards_carry_features_to_trials_and_to_shards_that_are_made_from_them(tmp_path):
    items = ITEMS.assign(size=ITEMS["item"] % 3, vector=list(np.random.default_rng(0).random((160, 2))))
    first = ingest(TRAIN, tmp_path / "a", items=items.set_index("item"), users=USERS, item_kinds="size=category")
    second = ingest(tmp_path / "a", tmp_path / "b", seed=1)
    assert (first.format_version, second.facts) == (3, first.facts)
    assert len(pd.read_parquet(tmp_path / "b")) == len(TRAIN)

    dataset = load_dataset(tmp_path / "b")
    assert [each.kind for each in dataset.features.items.columns.values()] == [
        "text",
        "tags",
        "category",
        "embedding",
        "number",
    ]
    assert [dataset.features.items.columns["genres"].cell(x) for x in range(160)] == ITEMS["genres"].tolist()
    assert (len(dataset.users), len(dataset.splits.test), dataset.all_ratings().size) == (200, 200, len(TRAIN))
    assert (
        np.corrcoef(dataset.splits.baseline.item_effects[130:], dataset.features.items.columns["year"].values[130:])[
            0, 1
        ]
        < -0.8
    )


def test_stored_shards_with_features_open():
    dataset = load_dataset(Path(__file__).parents[1] / "fixtures" / "shards-v3-facts")
    assert dataset.features.items.kinds == {"title": "ignore", "genres": "tags", "item": "id"}
    assert dataset.features.users.described.sum() == 20


def test_other_features_make_other_shards_and_the_same_features_do_not(tmp_path):
    TRAIN.to_csv(tmp_path / "ratings.csv", index=False)

    def shards(items, **kinds):
        items.to_csv(tmp_path / "items.csv", index=False)
        features = GivenFeatures(tmp_path / "items.csv", **kinds)
        return prepare(tmp_path / "ratings.csv", tmp_path / "data", say=print, facts=features)

    made = [shards(ITEMS), shards(ITEMS), shards(ITEMS.head(150)), shards(ITEMS, item_kinds={"title": "ignore"})]
    assert made[0] == made[1]
    assert len({verify_shards(each).fingerprint for each in made}) == 3
    with pytest.raises(osdl.OsdlError, match="no features can be added"):
        prepare(made[0], tmp_path, say=print, facts=GivenFeatures(ITEMS))


def test_damaged_features_are_noticed_and_a_bad_table_replaces_nothing(tmp_path):
    out = tmp_path / "shards"
    manifest = ingest(TRAIN, out, items=ITEMS)
    with pytest.raises(osdl.OsdlError, match="Did you mean 'genres'"):
        ingest(TRAIN, out, items=ITEMS, item_kinds="genre=tags", check=features_summary)
    assert verify_shards(out).facts == manifest.facts
    (out / manifest.facts["item"].file).write_bytes(b"PAR1")
    with pytest.raises(osdl.OsdlError, match="checksum"):
        load_dataset(out)
    assert ingest(TRAIN, out).format_version == 2
    assert not list(out.glob("_items*"))


def test_one_column_of_features_keeps_the_ids_in_its_unnamed_index(saved):
    features = read_features(saved(pd.Series({7: "Drama", 9: "Comedy"}, name="genre").to_csv()))
    assert features.to_numpy().tolist() == [["7", "Drama"], ["9", "Comedy"]]


def test_sets_of_tags_are_stored_in_one_order(ratings, tmp_path):
    tags = [f"tag{number}" for number in range(10)]
    tables = (pd.DataFrame({"item": [1, 2], "tags": [kind(tags), None]}) for kind in (set, frozenset, list))
    assert len({ingest(ratings, tmp_path / "shards", items=table).fingerprint for table in tables}) == 1


def test_nested_objects_pass_through_shards(ratings, saved, tmp_path):
    frame = pd.DataFrame({"item": [1, 2], "info": [{"maker": "Cato", "uses": ["day"], "box": {"kilos": 2.5}}, None]})
    for source in (frame, saved(frame.to_json(orient="records"), "items.json")):
        ingest(ratings, tmp_path / "shards", items=source)
        assert features_summary(tmp_path / "shards")[["column", "filled", "example"]].to_numpy().tolist() == [
            ["info.maker", 1, "Cato"],
            ["info.uses", 1, "day"],
            ["info.box.kilos", 1, "2.5"],
        ]
