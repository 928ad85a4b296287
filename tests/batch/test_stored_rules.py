"""Lists from Ray follow the stored rules and the call's own."""

import pandas as pd

import osdl
from osdl.data.demo import demo_items, demo_log


def test_lists_from_ray_follow_stored_rules_pins_boosts_and_offsets(cluster, tmp_path):
    model = osdl.fit(demo_log(days=60), items=demo_items()).set_rules(exclude=["31"], pin={"9": 3})
    options = {"n": 4, "offset": 2, "boost": [{"where": {"brand": demo_items()["brand"][0]}, "by": 3}]}
    users = model.users_[:50]
    osdl.write_recommendations(model, tmp_path / "lists", users, repeats=True, quiet=True, **options)
    written = pd.read_parquet(tmp_path / "lists")
    pd.testing.assert_frame_equal(written, model.recommend(users, repeats=True, **options))
    assert set(written.loc[written["rank"] == 3, "item"]) == {"9"}
    assert "31" not in set(written["item"])
