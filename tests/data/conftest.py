import os
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from osdl.data.readers import read_ratings


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def save(content, name="ratings.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(saved):
    """The ratings of a source, or of a file with this content, as a list of tuples."""

    def rows(source, **options):
        frame = read_ratings(saved(source) if isinstance(source, str | bytes) else source, **options)
        return list(frame.itertuples(index=False, name=None))

    return rows


@pytest.fixture
def ratings():
    """About 1,200 ratings from 1 to 5, by 100 users of 20 items."""
    rng = np.random.default_rng(0)
    users, items = np.nonzero(rng.random((100, 20)) < 0.6)
    values = rng.integers(2, 11, len(users)) / 2
    return pd.DataFrame({"user": [f"u{x}" for x in users], "item": items.astype(str), "rating": values})


@pytest.fixture
def ratings_file(ratings, saved):
    return saved(ratings.to_csv(index=False))


@pytest.fixture
def real_folder():
    def folder(variable):
        if not os.environ.get(variable):
            pytest.skip(f"{variable} does not name the folder of this data set")
        return Path(os.environ[variable])

    return folder


@pytest.fixture(scope="module")
def client():
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for variable in ("AWS_ENDPOINT_URL_S3", "AWS_PROFILE", "AWS_SESSION_TOKEN"):
            patch.delenv(variable, raising=False)
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_ACCESS_KEY_ID", "fake-key-id")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "fake-secret-key")
        patch.setenv("AWS_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        yield boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1")
    server.stop()


@pytest.fixture
def uri(client):
    client.create_bucket(Bucket=(bucket := uuid.uuid4().hex))
    return f"s3://{bucket}/sets/mine"
