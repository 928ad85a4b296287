"""Shards at s3://, on a local server."""

import pytest

from osdl.core.errors import OsdlError
from osdl.data.ingest import ingest
from osdl.data.readers import read_ratings
from osdl.data.shards import is_shard_folder, read_manifest, read_shards
from osdl.data.sources import prepare
from osdl.data.store import S3Folder

KEY, SECRET = "fake-key-id", "fake-secret-key"


def test_shards_are_written_read_and_replaced(ratings, ratings_file, uri, tmp_path):
    assert not is_shard_folder(uri)
    ingest([ratings_file], uri, seed=1)
    manifest = ingest([ratings_file], uri + "/")
    assert read_manifest(uri) == manifest == ingest([ratings_file], tmp_path / "local")
    assert list(read_shards(uri)) == list(read_shards(tmp_path / "local"))
    assert S3Folder(uri).names() == ["_manifest.json", manifest.shards[0].file]
    assert prepare([uri], tmp_path / "unused", say=print) == uri
    assert len(read_ratings(uri)) == len(ratings)
    S3Folder(uri).delete(manifest.shards[0].file)
    with pytest.raises(OsdlError, match="is missing"):
        list(read_shards(uri))


def test_an_interrupted_upload_is_incomplete_or_still_the_old_shards(ratings_file, uri, monkeypatch):
    before, write = ingest([ratings_file], uri), S3Folder.write

    def interrupted(folder, name, content):
        if name == "_manifest.json":
            raise KeyboardInterrupt
        write(folder, name, content)

    with monkeypatch.context() as patch:
        patch.setattr(S3Folder, "write", interrupted)
        for target in (uri, uri + "-new"):
            with pytest.raises(KeyboardInterrupt):
                ingest([ratings_file], target, seed=1)
    assert read_manifest(uri) == before
    assert sum(map(len, read_shards(uri))) == before.ratings
    with pytest.raises(OsdlError, match="incomplete ingest"):
        read_manifest(uri + "-new")
    assert ingest([ratings_file], uri + "-new") == before


def test_other_objects_are_left_alone(ratings_file, uri):
    S3Folder(uri).write("notes.txt", b"mine")
    with pytest.raises(OsdlError, match="no ingest wrote"):
        ingest([ratings_file], uri)


@pytest.mark.parametrize("target", ["s3://no-such-bucket/x", f"s3://{KEY}:{SECRET}@bucket/x"])
def test_errors_hold_no_credentials(client, ratings_file, target):
    with pytest.raises(OsdlError, match="AWS_ENDPOINT_URL") as caught:
        ingest([ratings_file], target)
    assert KEY not in str(caught.value)
    assert SECRET not in str(caught.value)


def test_a_missing_bucket_and_a_single_object_are_not_empty_folders(ratings, ratings_file, uri, tmp_path):
    with pytest.raises(OsdlError, match="there is no bucket 'no-such-bucket'"):
        read_manifest("s3://no-such-bucket/x")
    S3Folder(uri).write("ratings.csv", ratings_file.read_bytes())
    raw = f"{uri}/ratings.csv"
    with pytest.raises(OsdlError, match="is a file, not a folder of shards"):
        read_manifest(raw)
    with pytest.raises(OsdlError, match="is a file"):
        ingest([ratings_file], raw)
    assert S3Folder(uri).names() == ["ratings.csv"]


def test_raw_files_are_prepared_again_when_they_change(ratings, ratings_file, uri, tmp_path):
    def prepared():
        return prepare([f"{uri}/ratings.csv"], tmp_path / "cache", say=print)

    S3Folder(uri).write("ratings.csv", ratings_file.read_bytes())
    first = prepared()
    assert prepared() == first
    assert read_manifest(first).fingerprint == ingest([ratings_file], tmp_path / "local").fingerprint
    S3Folder(uri).write("ratings.csv", ratings[1:].to_csv(index=False).encode())
    assert read_manifest(prepared()).ratings == len(ratings) - 1
