import secrets
from contextlib import closing

import pytest
from data.conftest import client, uri  # noqa: F401

from osdl.core.system.environment import environment
from osdl.distributed.connection import RayConnection


@pytest.fixture(scope="module")
def cluster():
    """A Ray that this process is connected to, and that its commands may join at the address given."""
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with environment(token | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}), closing(RayConnection(None)) as connection:
        connection.open(lambda: None)
        import ray

        yield ray.get_runtime_context().gcs_address
