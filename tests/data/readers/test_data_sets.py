"""The forms that public data sets and other tools use, and the folders that they come in."""

import gzip
import io
import json
import pickle
import re
import subprocess
import sys
import tarfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.io
import scipy.sparse

from osdl.data.ingest import ingest
from osdl.data.readers import read_pairs, read_ratings, read_titles
from osdl.data.readers.formats import decoding

FRAME = pd.DataFrame(
    [(user, item, 1.0 + (user * item) % 5) for user in range(1, 13) for item in range(1, 31) if (user + item) % 4 == 0],
    columns=["user", "item", "rating"],
)
RIGHT = sorted((str(user), str(item), rating) for user, item, rating in FRAME.itertuples(index=False))
BARE = FRAME.to_csv(index=False, header=False, sep=" ")
MATRIX = scipy.sparse.coo_array((FRAME["rating"], (FRAME["user"] - 1, FRAME["item"] - 1)))


def written(write, *arguments, **options):
    write(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def test_matrix_market(outcome):
    content = written(scipy.io.mmwrite, MATRIX, comment="user item rating\n1 2 3")
    assert outcome(content) == outcome(gzip.compress(content + b"\n")) == (RIGHT, "")
    assert outcome(written(scipy.io.mmwrite, MATRIX.toarray()), missing=0) == (RIGHT, "")
    assert "cut short" in outcome(content[: content.rindex(b"\n", 0, -1)])[1]
    assert "rating" in outcome(written(scipy.io.mmwrite, MATRIX, field="pattern"))[1]


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.coo_array])
def test_a_symmetric_matrix_has_both_its_halves(outcome, kind):
    values = np.array([[1, 2, 3], [2, 4, 5], [3, 5, 1]])
    content = written(scipy.io.mmwrite, kind(values), symmetry="symmetric")
    assert outcome(content) == ([(str(x + 1), str(y + 1), value) for (x, y), value in np.ndenumerate(values)], "")


def blocks(frame, ending=",2005-09-06"):
    return "".join(
        f"{item}:\n" + "".join(f"{user},{rating:g}{ending}\n" for user, _, rating in rows.itertuples(index=False))
        for item, rows in frame.groupby("item")
    )


@pytest.mark.parametrize("chunk", [40, 4096])
def test_netflix_blocks(outcome, saved, monkeypatch, chunk):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", chunk)
    assert outcome(blocks(FRAME)) == outcome(blocks(FRAME, "").replace("\n", "\r\n")) == (RIGHT, "")
    assert set(read_ratings(saved(blocks(FRAME)), times=True)["time"]) == {pd.Timestamp("2005-09-06")}
    assert "cut short" in outcome(blocks(FRAME) + "17")[1]
    assert read_pairs(saved("1:\n30\n40\n2:\n30\n"))["item"].tolist() == ["1", "1", "2"]


def test_a_folder_with_a_netflix_file_for_each_item(outcome, saved, tmp_path):
    for item, rows in FRAME.groupby("item"):
        saved(blocks(rows), f"set/training_set/mv_{item:07}.txt")
    saved("1,2003,Up\n2,2004,Heat\n", "set/movie_titles.txt")
    saved("1:\n30\n40\n", "set/probe.txt")
    assert outcome(tmp_path / "set")[0] == RIGHT


@pytest.mark.parametrize("keys", [["user"], ["item"], ["rating"], ["year", "user"], ["user", "item"]])
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_partitions_are_columns(outcome, tmp_path, keys, form):
    table = pa.Table.from_pandas(FRAME.assign(year=2020 + FRAME["item"] % 2))
    ds.write_dataset(table, tmp_path / "set", format=form, partitioning=keys, partitioning_flavor="hive")
    assert outcome(tmp_path / "set") == outcome(sorted((tmp_path / "set").rglob("part-*"))) == (RIGHT, "")


def test_partitions_with_odd_names_and_values(advised, outcome, saved, tmp_path):
    saved("item,rating\nx,4\n", "set/kto=Ann%20Lee%2F2/part-0.csv")
    assert advised(tmp_path / "set", "--user-column kto") == [("Ann Lee/2", "x", 4)]
    assert "no header" in outcome(saved("1,4,1600000000\n", "other/user=1/part-0.csv").parents[1])[1]


LINKS = "".join(f"{x} {x % 12 + 1} 1\n" for x in range(1, 13))
FOLDERS = {
    "trust": {"ratings.txt": BARE, "trust.txt": LINKS},
    "trust beside data": {"data.txt": BARE, "user_friends.dat": LINKS},
    "links under another name": {"rating.txt": BARE, "wie_kent_wie.txt": LINKS},
    "links beside data": {"data.txt": BARE, "edges.txt": LINKS},
    "named links": {"log.csv": FRAME.to_csv(), "trust.csv": "user_id,friend_id,value\n1,2,1\n"},
    "two columns": {"ratings.txt": BARE, "edges.txt": "1 2\n3 4\n"},
    "MovieLens 100K": {"u.data": BARE, "u.user": "1|24|M|x|85711\n2|53|F|y|94043\n", "u.info": "12 users\n30 items\n"},
    "MovieTweetings": {
        "ratings-10K.dat": BARE,
        "movies-10K.dat": "01::Up (2009)::Kids|Fun\n",
        "users-10K.dat": "1::18\n",
    },
    "RecBole": {"a.inter": BARE, "a.item": "item_id:token\tyear:float\n1\t1999\n", "a.kg": "head\ttail\tw\n1\t2\t3\n"},
    "a table of people": {"log.csv": FRAME.to_csv(), "panel.csv": "user,age,kids,cars,pets\n1,3,2,1,0\n2,4,0,1,1\n"},
    "a catalogue": {"log.csv": FRAME.to_csv(), "katalog.csv": "item,title,year\n1,Up,2009\n"},
    "a model": {"log.csv": FRAME.to_csv(), "model.pkl": pickle.dumps({})},
}


@pytest.mark.parametrize("folder", FOLDERS)
def test_side_tables_are_left_out_by_name(outcome, saved, tmp_path, folder):
    for name, content in FOLDERS[folder].items():
        saved(content, f"set/{name}")
    rows, said = outcome(tmp_path / "set")
    assert rows == RIGHT and all(f"{name} was left out" in said for name in list(FOLDERS[folder])[1:])


@pytest.mark.parametrize(
    "names", [("train.txt", "test.txt"), ("movies_1.txt", "movies_2.txt"), ("ratings.txt", "new.txt")]
)
def test_all_parts_of_the_ratings_are_read(outcome, saved, tmp_path, names):
    lines = BARE.splitlines(keepends=True)
    saved("".join(lines[:45]), f"set/{names[0]}")
    saved("".join(lines[45:]), f"set/{names[1]}")
    rows, said = outcome(tmp_path / "set")
    assert rows == RIGHT and ("read as more ratings" in said) == (names[0] == "ratings.txt")


def test_titles_are_found_in_a_folder(saved, tmp_path):
    for name, content in FOLDERS["MovieTweetings"].items():
        saved(content, f"set/{name}")
    assert read_titles(tmp_path / "set") == {"01": "Up (2009)"}


def test_python_dictionaries_and_feather(outcome):
    printed = "".join(f"{ {**record, 'seen': True} }\n" for record in FRAME.to_dict("records"))
    assert outcome(printed)[0] == outcome(written(FRAME.to_feather))[0] == RIGHT
    assert "plain values" in outcome("{'user': len('a'), 'item': 1, 'rating': 2}\n")[1]


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
@pytest.mark.parametrize("indent", [None, 2])
def test_nested_json_is_sent_back_for_records(outcome, orient, indent):
    rows, said = outcome(FRAME.to_json(orient=orient, indent=indent))
    assert rows is None and "orient='records'" in said and "--missing" not in said
    assert outcome(FRAME.to_json(orient="records", indent=indent)) == (RIGHT, "")


def test_one_record_with_details_is_no_nested_table(outcome):
    assert outcome(json.dumps({"user": 1, "item": 2, "rating": 3, "tags": []})) == ([("1", "2", 3)], "")


SHIFTED = scipy.sparse.csr_array((FRAME["rating"], (FRAME["user"], FRAME["item"])))
GAPS = np.where(SHIFTED.toarray() == 0, np.nan, SHIFTED.toarray())
BINARY = {
    "SciPy sparse": lambda path: path.write_bytes(written(scipy.sparse.save_npz, SHIFTED)),
    "NumPy array": lambda path: path.write_bytes(written(np.save, GAPS)),
    "NumPy arrays": lambda path: path.write_bytes(written(np.savez, ratings=GAPS)),
    "MATLAB": lambda path: path.write_bytes(written(scipy.io.savemat, {"ratings": GAPS})),
    "pickle": FRAME.to_pickle,
    "Stata": lambda path: FRAME.to_stata(path, write_index=False),
    "ORC": FRAME.to_orc,
}


@pytest.mark.parametrize("kind", BINARY)
def test_binary_files_are_named_and_the_advised_call_reads_them(outcome, tmp_path, kind):
    BINARY[kind](path := tmp_path / "ratings")
    rows, said = outcome(path)
    assert rows is None and kind in said and "--encoding" not in said
    names = {"numpy": np, "pandas": pd, "scipy": scipy, "path": path, "name": "ratings"}
    call = re.search(r"osdl\.read_ratings\((.*)\), or", said)[1]
    assert outcome(eval(call, names)) == (RIGHT, "")


def test_other_kinds_of_file_are_named(outcome, saved):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        archive.add(saved(BARE))
    assert "tar archive" in outcome(stream.getvalue())[1]
    assert "git lfs pull" in outcome("version https://git-lfs.example/spec/v1\noid sha256:0\nsize 5\n")[1]
    assert "R data file" in outcome(gzip.compress(b"X\n\0\0\0\x03\0\x04"))[1]


def test_frames_of_every_library_go_in_with_their_own_names(outcome, tmp_path):
    own = FRAME.astype({"user": str, "item": str}).set_axis(["kto", "co", "ile"], axis=1)
    polars = pl.from_pandas(own).with_columns(pl.col("co").cast(pl.Categorical), pl.col("ile").cast(pl.Float32))
    arrow, names = pa.Table.from_pandas(own), {"user_column": "kto", "item_column": "co", "rating_column": "ile"}
    sources = [own, polars, polars.lazy(), [polars[:40], polars.lazy().slice(40)], arrow, arrow.to_batches(20)]
    for source in [*sources, arrow.to_reader(), ds.dataset(arrow), written(polars.write_ipc)]:
        assert outcome(source, **names) == (RIGHT, "")
    assert "user_column=" in outcome(polars)[1]
    assert ingest(polars.lazy().rename({"kto": "user", "co": "item", "ile": "rating"}), tmp_path / "out").ratings == 90


def test_reading_does_not_import_polars():
    script = "import sys, osdl; osdl.read_ratings([('a', 'b', 1)]); assert 'polars' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
