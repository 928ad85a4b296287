"""One SSH connection to the head, which carries commands, files and forwarded ports."""

import os
import shlex
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from osdl.cluster.config import Login
from osdl.core.errors import OsdlError

_READY = "osdl-connected"
_OPTIONS = (
    "BatchMode=yes",
    "ConnectTimeout=10",
    "ControlMaster=yes",
    "ControlPersist=no",
    "IdentitiesOnly=yes",
    "LogLevel=ERROR",
    "RemoteCommand=none",
    "ServerAliveInterval=10",
    "ServerAliveCountMax=3",
    # As `ray up` does, since a cloud gives one address to one machine after another.
    "StrictHostKeyChecking=no",
    f"UserKnownHostsFile={os.devnull}",
)


class PortBusyError(OsdlError):
    """A port of this machine cannot be listened on."""


@dataclass(frozen=True)
class Connection:
    login: Login
    _master: subprocess.Popen[bytes]
    _control_socket: Path

    def read(self, path: PurePosixPath) -> str | None:
        """The text of a file on the head, or None if there is none. A relative path starts at home."""
        script = 'cd && if [ -f "$1" ]; then cat -- "$1"; else exit 3; fi'
        done = _run([*self._ssh(), "head", _remote_command(script, str(path))])
        if done.returncode == 3:
            return None
        if done.returncode:
            raise self._failure(f"Cannot read {path} on", done.stderr)
        return done.stdout

    def upload(self, folder: Path, names: Sequence[str], destination: PurePosixPath) -> None:
        """Copy the named files of a folder. What the head already holds intact is not sent again."""
        _require("rsync")
        receiver = _remote_command('mkdir -p "$1" && cd "$1" && shift && exec rsync "$@"', str(destination))
        options = ["--checksum", "--copy-links", "--partial-dir=.partial", "--from0", "--files-from=-"]
        transport = ["--rsh", shlex.join(self._ssh()), "--rsync-path", receiver]
        done = _run(["rsync", *options, *transport, ".", "head:."], folder, "\0".join(names))
        if done.returncode:
            raise self._failure("Cannot copy files to", done.stderr)

    def download(self, path: PurePosixPath, stream: IO[bytes]) -> None:
        """Write a file of the head's to `stream`, which must be a real file."""
        command = [*self._ssh(), "head", _remote_command('cat -- "$1"', str(path))]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=stream, stderr=subprocess.PIPE)
        if done.returncode:
            raise self._failure(f"Cannot fetch {path} from", done.stderr.decode(errors="replace"))

    def remove(self, path: PurePosixPath) -> None:
        _run([*self._ssh(), "head", _remote_command('rm -f -- "$1"', str(path))])

    def forward(self, remote_port: int, local_port: int = 0) -> str:
        """Bring a loopback port of the head to this machine's loopback, and give its URL here."""
        local_port = local_port or free_port()
        ports = f"127.0.0.1:{local_port}:127.0.0.1:{remote_port}"
        done = _run([*self._ssh(), "-O", "forward", "-L", ports, "head"])
        if done.returncode and self._master.poll() is None:
            raise PortBusyError(f"Port {local_port} of this machine is in use, or reserved.")
        if done.returncode:
            raise self._failure("Lost the connection to", done.stderr)
        return f"http://127.0.0.1:{local_port}"

    def wait_until_lost(self) -> None:
        self._master.wait()

    def _ssh(self) -> list[str]:
        # Were the connection gone, ssh would otherwise look for a host called "head".
        return ["ssh", "-F", os.devnull, "-o", "ProxyCommand=false", "-S", str(self._control_socket)]

    def _failure(self, what: str, output: str) -> OsdlError:
        reason = "the connection was lost" if self._master.poll() is not None else _one_line(output)
        return OsdlError(f"{what} the head, {self.login.host}: {reason}. Fix that, and run the same command again.")


@contextmanager
def connect(login: Login) -> Iterator[Connection]:
    _require("ssh")
    with tempfile.TemporaryDirectory(prefix="osdl-") as folder, tempfile.TemporaryFile() as complaints:
        control_socket = Path(folder) / "ssh"
        # The remote `cat` ends the connection when our pipe closes, even if this process is killed.
        # A session of its own keeps Ctrl-C from cutting it before we are done.
        with subprocess.Popen(
            [*_login_command(login, control_socket), f"echo {_READY}; cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=complaints,
            start_new_session=True,
        ) as master:
            try:
                if not any(_READY.encode() in line for line in master.stdout or ()):
                    master.wait()
                    complaints.seek(0)
                    reason = _one_line(complaints.read().decode(errors="replace"))
                    raise OsdlError(
                        f"Cannot log in to the head, {login.user}@{login.host}: {reason}. Check that it is "
                        f"running, and that the host, user and key in {login.cluster_file} are right."
                    )
                yield Connection(login, master, control_socket)
            finally:
                master.terminate()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def _login_command(login: Login, control_socket: Path) -> list[str]:
    command = ["ssh", "-T", "-S", str(control_socket), "-l", login.user]
    command += [f"-o{option}" for option in _OPTIONS]
    if login.key:
        command += ["-i", str(login.key)]
    if login.proxy_command:
        command += [f"-oProxyCommand={login.proxy_command}"]
    return [*command, "--", login.host]


def _remote_command(script: str, argument: str) -> str:
    """A command for any login shell, in which `argument` stays text."""
    return shlex.join(["sh", "-c", script, "sh", argument])


def _run(command: list[str], folder: Path | None = None, text: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, cwd=folder, input=text, capture_output=True, encoding="utf-8", errors="replace")


def _require(program: str) -> None:
    if not shutil.which(program):
        raise OsdlError(f"Reaching a cluster needs the program '{program}', which is missing. Install it.")


def _one_line(output: str) -> str:
    lines = [line.strip().rstrip(".") for line in output.splitlines() if line.strip()]
    return "; ".join(lines[-3:]) or "no reason was given"
