import copy

import pytest
from servers import in_thread
from serving.live import live_server
from shop import shop_model, wines

from osdl.event_store.store import EventStore


@pytest.fixture(scope="session")
def server(model):
    """The address of an app in this process, for a model of ratings."""
    with in_thread(model) as address:
        yield address


@pytest.fixture(scope="session")
def shop_with_facts():
    return copy.copy(shop_model()).add_items(wines())


@pytest.fixture(scope="session")
def shop(shop_with_facts):
    """The same for a model of events."""
    with in_thread(shop_with_facts) as address:
        yield address


@pytest.fixture
def store(tmp_path):
    with EventStore(tmp_path / "events.db", create=True) as opened:
        yield opened


@pytest.fixture
def live(shop_with_facts, store):
    """The shop's server, with an empty event store."""
    with live_server(shop_with_facts, store) as server:
        yield server
