import pandas as pd
import pytest

from osdl.data.ingest import ingest
from osdl.data.readers import read_ratings, read_titles

pytestmark = pytest.mark.real_data


def test_the_ratings_are_those_that_pandas_reads(real_folder):
    path = real_folder("OSDL_MOVIELENS_DIR") / "ratings.csv"
    expected = pd.read_csv(path, dtype={"userId": str, "movieId": str}).drop(columns="timestamp")
    pd.testing.assert_frame_equal(read_ratings(path), expected.set_axis(["user", "item", "rating"], axis=1))


def test_the_folder_gives_its_ratings_and_its_titles(real_folder, tmp_path):
    folder = real_folder("OSDL_MOVIELENS_DIR")
    manifest = ingest([folder], tmp_path / "folder")
    assert (manifest.users, manifest.items, manifest.ratings) == (610, 9724, 100_836)
    assert manifest.fingerprint == ingest([folder / "ratings.csv"], tmp_path / "file").fingerprint
    movies = pd.read_csv(folder / "movies.csv", dtype=str)
    assert read_titles(folder) == dict(zip(movies["movieId"], movies["title"].str.strip(), strict=True))
