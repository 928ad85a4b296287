"""Getting Jester: from a folder, the cache or a local stand-in for its hosts."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from osdl.core.errors import OsdlError
from osdl.data import jester
from osdl.data.ingest import ingest
from osdl.data.shards import read_manifest
from osdl.data.sources import prepare

FILES = {name: name.encode() * 5000 for name in jester.CHECKSUMS}


class Host(BaseHTTPRequestHandler):
    """The first part of the path says how to behave."""

    def do_GET(self):
        _, manner, name = self.path.split("/")
        self.server.requests.append(manner)
        content = FILES[name]
        self.send_response(404 if manner == "gone" else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write({"corrupt": content[::-1], "cut": content[:999]}.get(manner, content))

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Host)
    server.requests = []
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    for variable in ("OSDL_JESTER_DIR", "OSDL_OFFLINE"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("OSDL_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jester, "CHECKSUMS", {name: hashlib.sha256(x).hexdigest() for name, x in FILES.items()})
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))

        def behave(*manners):
            ports = [closed.getsockname()[1] if each == "down" else server.server_port for each in manners]
            addresses = [f"http://127.0.0.1:{port}/{each}/" for port, each in zip(ports, manners, strict=True)]
            monkeypatch.setattr(jester, "ADDRESSES", addresses)
            return server.requests

        yield behave
    server.shutdown()
    server.server_close()


def contents():
    return [path.read_bytes() for path in jester.jester_files(say=lambda _: None)]


def test_a_download_is_cached_and_mended(serve, tmp_path):
    requests = serve("good", "gone")
    assert contents() == contents() == list(FILES.values())
    assert requests == ["good"] * 3
    next((tmp_path / "cache/jester").iterdir()).write_bytes(b"damaged")
    assert contents() == list(FILES.values())
    assert requests == ["good"] * 4


@pytest.mark.parametrize(
    ("manner", "reason"),
    [
        ("corrupt", "wrong checksum"),
        ("cut", "cut its reply off"),
        ("gone", "404"),
        ("down", "not be reached"),
    ],
)
def test_a_bad_reply_is_never_kept_and_the_mirror_takes_over(serve, tmp_path, manner, reason):
    serve(manner, manner)
    with pytest.raises(OsdlError, match=f"{reason}.*OSDL_JESTER_DIR"):
        contents()
    assert not list((tmp_path / "cache/jester").iterdir())
    (requests := serve(manner, "good")).clear()
    assert contents() == list(FILES.values())
    assert requests.count(manner) <= 1


def test_supplied_files_are_checked(serve, saved, tmp_path, monkeypatch):
    requests = serve("good")
    paths = [saved(content, f"mine/{name}") for name, content in FILES.items()]
    monkeypatch.setenv("OSDL_JESTER_DIR", str(tmp_path / "mine"))
    assert jester.jester_files(print) == paths
    paths[1].write_bytes(b"damaged")
    with pytest.raises(OsdlError, match=r"1_2\.zip is damaged"):
        prepare(None, tmp_path / "data", say=print)
    assert not requests


def test_only_the_default_falls_back_to_the_demo(serve, tmp_path, monkeypatch):
    requests, said = serve("good"), []
    monkeypatch.setenv("OSDL_OFFLINE", "1")
    with pytest.raises(OsdlError, match="OSDL_OFFLINE"):
        prepare(["jester"], tmp_path / "data", say=said.append)
    manifest = read_manifest(prepare(None, tmp_path / "data", say=said.append))
    assert (manifest.name, manifest.synthetic, requests) == ("demo", True, [])
    assert "OSDL_JESTER_DIR" in said[0]
    assert "synthetic" in said[-1]


@pytest.mark.real_data
def test_real_jester(real_folder, tmp_path):
    import pandas as pd

    real_folder("OSDL_JESTER_DIR")
    manifest = ingest(["jester"], tmp_path / "shards")
    assert (manifest.users, manifest.items, manifest.ratings) == (73_421, 100, 4_136_360)
    assert manifest.rating_range == (-9.95, 10)
    stored = pd.read_parquet(tmp_path / "shards")
    assert (stored["rating"] == 0).sum() == 12_604
    sizes = stored["user"].value_counts().rename(int).sort_index()
    assert list(sizes.index) == list(range(1, 73_422))
    assert [sizes.loc[:24_983].sum(), sizes.loc[48_484:].sum()] == [1_810_455, 616_912]
