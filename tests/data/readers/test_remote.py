"""Raw files at s3://, on a local server."""

import gzip
import io
import zipfile

import pandas as pd
import pytest

import osdl
from osdl.core.errors import OsdlError
from osdl.data.demo import demo_log
from osdl.data.ingest import ingest
from osdl.data.readers import read_events, read_features, read_titles
from osdl.data.shards import read_manifest
from osdl.data.sources import prepare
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


@pytest.fixture(scope="module")
def bucket(client, tmp_path_factory):
    """The same files in a bucket and in a local folder. Each file's one user is its name."""
    client.create_bucket(Bucket="patterns")
    folder = tmp_path_factory.mktemp("patterns") / "copy [1]"
    names = ["top.parquet", "logs/10.parquet", "logs/2.parquet", "logs/3.log", "logs/old/4.parquet", "logs/.5.parquet"]
    for name in names:
        rows = pd.DataFrame({"user": [name], "item": ["a"]})
        content = rows.to_parquet() if name.endswith(".parquet") else rows.to_csv(index=False).encode()
        client.put_object(Bucket="patterns", Key=name, Body=content)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return "s3://patterns", folder


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("logs/*.parquet", ["logs/2.parquet", "logs/10.parquet"]),
        ("logs/*.log", ["logs/3.log"]),
        ("logs/**/*.parquet", ["logs/2.parquet", "logs/10.parquet", "logs/old/4.parquet"]),
        ("logs/old/**", ["logs/old/4.parquet"]),
        ("*/*/*.parquet", ["logs/old/4.parquet"]),
        ("*.parquet", ["top.parquet"]),
    ],
)
def test_a_pattern_names_the_same_files_as_on_disk(bucket, pattern, names):
    for root in bucket:
        assert read_events(f"{root}/{pattern}")["user"].tolist() == names


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("logs/*.csv", r"s3://patterns/logs/\*.csv holds no file"),
        ("other/*.parquet", "There is no folder s3://patterns/other"),
        ("top.parquet/*", "There is no folder s3://patterns/top.parquet"),
    ],
)
def test_a_pattern_that_matches_nothing_is_named(bucket, pattern, message):
    with pytest.raises(OsdlError, match=message):
        read_events(f"s3://patterns/{pattern}")


@pytest.mark.parametrize("read", [read_events, read_features])
def test_a_question_mark_starts_settings_which_are_not_quoted_back(bucket, read):
    with pytest.raises(OsdlError, match="no keys or settings") as caught:
        read("s3://patterns/logs/2.parquet?token=fake-token")
    assert "fake-token" not in str(caught.value)


def test_a_pattern_is_ingested_and_fitted(uri, tmp_path):
    log, folder = demo_log(30, 20, 60), S3Folder(uri)
    for name, rows in {"1": log[:50], "2": log[50:], "old/1": log[:50], "_temporary": log[:50]}.items():
        folder.write(f"logs/{name}.parquet", rows.to_parquet(index=False))
    pattern, options = f"{uri}/logs/*.parquet", osdl.ReadOptions(feedback="events")
    shards = prepare([pattern], tmp_path / "cache", options=options, say=print)
    assert read_manifest(shards).fingerprint == ingest(log, tmp_path / "local").fingerprint
    lists = (osdl.fit(source, feedback="events", id_type="text").recommend() for source in (pattern, log))
    pd.testing.assert_frame_equal(*lists)
