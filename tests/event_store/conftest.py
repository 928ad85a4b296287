import pytest
from stores import new_database

from osdl.event_store.store import EventStore


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def location(request, tmp_path):
    return tmp_path / "events.db" if request.param == "sqlite" else new_database(request.getfixturevalue("postgresql"))


@pytest.fixture
def store(location):
    with EventStore(location, create=True) as opened:
        yield opened
