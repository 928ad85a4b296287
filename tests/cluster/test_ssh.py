"""The connection to the head, against a real SSH server."""

import os
import socket
from dataclasses import replace
from pathlib import PurePosixPath

import pytest
from cluster.local_head import ssh_server

from osdl.cluster.config import read_login
from osdl.cluster.head import open_head
from osdl.cluster.head_record import HeadRecord, code_digests
from osdl.cluster.ssh import PortBusyError, connect
from osdl.core.errors import OsdlError


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home/.osdl").mkdir(parents=True)
    return tmp_path / "home"


@pytest.fixture
def login(tmp_path, home):
    return read_login(ssh_server(tmp_path, home))


def test_upload_sends_only_the_named_files_and_mends_a_damaged_copy(tmp_path, home, login):
    source, destination = tmp_path / "a: b", home / "it's $(not) a `command`"
    source.mkdir()
    (source / "-shard *").write_text("ratings")
    (source / "private").write_text("not named")
    with connect(login) as connection:
        connection.upload(source, ["-shard *"], PurePosixPath(destination))
        assert os.listdir(destination) == ["-shard *"]
        (destination / "-shard *").write_text("damaged")
        connection.upload(source, ["-shard *"], PurePosixPath(destination))
        assert connection.read(PurePosixPath(destination.name, "-shard *")) == "ratings"
        assert connection.read(PurePosixPath("absent")) is None
        with pytest.raises(OsdlError, match=r"Cannot copy files to the head.*Not a directory"):
            connection.upload(source, ["private"], PurePosixPath(destination, "-shard *", "below a file"))


def test_forwarded_port_carries_data_and_closes_with_the_connection(login):
    with socket.create_server(("127.0.0.1", 0)) as service:
        service_port = service.getsockname()[1]
        with connect(login) as connection:
            with pytest.raises(PortBusyError, match=f"Port {service_port} .* in use"):
                connection.forward(service_port, service_port)
            port = int(connection.forward(service_port).rpartition(":")[2])
            with socket.create_connection(("127.0.0.1", port)) as client, service.accept()[0] as served:
                client.sendall(b"hello")
                assert served.recv(5) == b"hello"
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))


def test_wrong_key_is_explained(tmp_path, login):
    wrong = replace(login, key=tmp_path / "host_key")
    with pytest.raises(OsdlError, match=r"Cannot log in.*Permission denied.*cluster\.yaml"), connect(wrong):
        pass


def test_unreachable_head_is_explained(login):
    unreachable = replace(login, proxy_command="false")
    with pytest.raises(OsdlError, match=r"Cannot log in.*Check that it is running"), connect(unreachable):
        pass


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (None, "No cluster has been started.*ray up"),
        ("{", "damaged"),
        ('"text"', "damaged"),
        ('{"format_version": 1}', "damaged"),
        ('{"format_version": 99}', "Upgrade osdl"),
    ],
)
def test_head_without_a_usable_record_is_explained(home, login, record, message):
    if record:
        (home / ".osdl/head.json").write_text(record)
    with pytest.raises(OsdlError, match=message), open_head(login):
        pass


def test_record_tells_which_modules_the_head_has_in_another_version():
    code = code_digests() | {"osdl/core/errors.py": "changed", "osdl/removed.py": "left over"}
    assert HeadRecord("folder", "python", 1, 2, code).outdated_modules() == ["osdl/core/errors.py"]
