"""Raw files at s3://, on a local server."""

import gzip
import io
import zipfile

import pytest

from osdl.data.ingest import ingest
from osdl.data.readers import read_titles
from osdl.data.store import S3Folder


@pytest.fixture
def right(outcome, ratings):
    return outcome(ratings)[0]


def test_one_object_in_any_form(outcome, ratings, right, uri):
    text = ratings.to_csv(index=False).encode()
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("r.csv", text)
    forms = {"r.csv": text, "r.csv.gz": gzip.compress(text), "r.zip": zipped.getvalue(), "r 1.pq": ratings.to_parquet()}
    for name, content in forms.items():
        S3Folder(uri).write(name, content)
        assert outcome([f"{uri}/{name}"]) == (right, "")


def test_a_prefix_is_read_like_a_folder(outcome, ratings, right, uri, tmp_path):
    folder = S3Folder(uri)
    for part, rows in ratings.groupby("rating"):
        folder.write(f"log/rating={part}/part-0.parquet", rows.drop(columns="rating").to_parquet(index=False))
    folder.write("log/_SUCCESS", b"")
    folder.write("movies.csv", b"movieId,title\n1,Up\n")
    manifest = ingest([uri], f"{uri}/shards")
    assert manifest.fingerprint == ingest(ratings, tmp_path / "local").fingerprint
    rows, said = outcome([f"{uri}/"])
    assert rows == right and "movies.csv was left out" in said and "shard" not in said
    assert read_titles(uri) == {"1": "Up"}


def test_what_is_missing_or_empty_is_named(outcome, uri):
    S3Folder(uri).write("empty.csv", b"")
    assert "There is no file or folder s3://" in outcome([f"{uri}/other.csv"])[1]
    assert "is empty" in outcome([f"{uri}/empty.csv"])[1]
