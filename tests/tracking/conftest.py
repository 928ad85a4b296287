import pytest

from osdl.tracking.client import connected, create_database
from osdl.tracking.workspace import Workspace


@pytest.fixture
def workspace(tmp_path):
    home = Workspace(tmp_path / "workspace").create()
    create_database(home)
    return home


@pytest.fixture
def client(workspace):
    with connected(workspace.tracking_uri) as client:
        yield client
