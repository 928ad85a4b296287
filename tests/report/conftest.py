import shutil

import pytest

from osdl.tracking.workspace import Workspace


@pytest.fixture
def home(reference, tmp_path):
    """A copy of the reference's workspace, with its sweep named `sweep`."""
    return Workspace(shutil.copytree(reference.workspace, tmp_path / "workspace")).open()
