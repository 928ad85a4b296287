import pandas as pd
import pytest

import osdl
from osdl.data.demo import demo_items, demo_shop
from osdl.event_store.records import Event
from osdl.event_store.store import EventStore

NAMES = {"user": "Customer", "item": "SKU", "time": "At", "event": "Did", "session": "Visit", "event_id": "Key"}


class Shop:
    """The demo shop under its own column names. `model` has learned from `earlier`, and not from `later`."""

    def __init__(self):
        self.log = demo_shop(users=200, days=70).drop(columns="country").rename(columns=NAMES)
        self.earlier, self.later = (part for _, part in self.log.groupby(self.log["At"] >= "2024-02-10"))
        self.items = demo_items().rename(columns={"item": "SKU"}).assign(in_stock=True)
        self.model = self.fit(self.earlier, self.items).set_rules(where={"in_stock": True}, exclude=["5"])

    def fit(self, log, items):
        named = {f"{role}_column": name for role, name in NAMES.items()}
        return osdl.fit(log, target="buy", context_columns="device", items=items, seed=3, repeats=True, **named)

    def events(self, rows, **changes):
        table = rows.rename(columns={name: role for role, name in NAMES.items()}).astype(object)
        table = table.where(table.notna(), None).assign(time=(rows["At"] - pd.Timestamp(0)).dt.total_seconds())
        fields = table[list(NAMES)].assign(context=[{"device": each} for each in rows["device"]], **changes)
        return [Event(**row) for row in fields.to_dict("records")]


@pytest.fixture(scope="session")
def shop():
    return Shop()


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def store(tmp_path):
    with EventStore(tmp_path / "events.db", create=True) as store:
        yield store
