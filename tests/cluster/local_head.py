"""A real head on loopback: Ray with its Jobs API, the MLflow server, and an SSH server in front."""

import os
import pwd
import secrets
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
import yaml
from sweeps import free_port

LOOPBACK_ONLY = {
    "OSDL_OFFLINE": "1",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}


def environment(home: Path, token: str) -> dict[str, str]:
    """That of a machine with its own home folder, which holds a Ray token."""
    (home / ".ray").mkdir(parents=True, exist_ok=True)
    (home / ".ray/auth_token").write_text(token)
    # Without this file, a Ray head asks the clouds' metadata addresses where it is.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    ours = ("RAY_", "MLFLOW_", "OSDL_", "AWS_", "XDG_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    return {**inherited, **LOOPBACK_ONLY, "HOME": str(home), "no_proxy": "127.0.0.1"}


def ssh_server(folder: Path, home: Path) -> Path:
    """A cluster file whose proxy command is an SSH server, which so needs no port."""
    account = pwd.getpwuid(os.getuid())
    sshd = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
    if not sshd or not shutil.which("rsync"):
        pytest.skip("needs openssh-server and rsync")
    if account.pw_shell.endswith(("nologin", "false")):
        pytest.skip("needs an account with a login shell")
    if account.pw_uid == 0 and sys.platform == "linux":
        Path("/run/sshd").mkdir(exist_ok=True)
    for key in ("host_key", "user key"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key], check=True)
    (folder / "sshd_config").write_text(
        f'HostKey {folder}/host_key\nAuthorizedKeysFile "{folder}/user key.pub"\nSetEnv "HOME={home}"\n'
        "StrictModes no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\nLogLevel QUIET\n"
    )
    auth = {
        "ssh_user": account.pw_name,
        "ssh_private_key": str(folder / "user key"),
        "ssh_proxy_command": shlex.join([sshd, "-i", "-f", str(folder / "sshd_config")]),
    }
    cluster_file = folder / "cluster.yaml"
    cluster_file.write_text(yaml.dump({"provider": {"type": "local", "head_ip": "127.0.0.1"}, "auth": auth}))
    return cluster_file


@dataclass(frozen=True)
class LocalHead:
    cluster_file: Path
    home: Path
    token: str
    jobs_port: int
    mlflow_port: int
    laptop: dict[str, str]

    def start(self, *arguments: object, **variables: str) -> subprocess.Popen[str]:
        """Start an osdl command as the user would, on a machine with another home folder."""
        command = [sys.executable, "-m", "osdl", *map(str, arguments), "--cluster", str(self.cluster_file)]
        return subprocess.Popen(
            command, env=self.laptop | variables, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )

    def run(self, *arguments: object, **variables: str) -> subprocess.CompletedProcess[str]:
        with self.start(*arguments, **variables) as process:
            try:
                out, err = process.communicate(timeout=300)
            finally:
                process.kill()
        assert "Traceback" not in err
        assert self.token not in out + err
        return subprocess.CompletedProcess(process.args, process.returncode, out, err)


@contextmanager
def local_head(folder: Path, extra: dict[str, str], database: str = "sqlite") -> Iterator[LocalHead]:
    """`folder` must have a short path, as Ray puts sockets under it."""
    home = folder / "the head's home"
    token = secrets.token_hex(32)
    jobs_port, mlflow_port = free_port(), free_port()
    on_head = environment(home, token) | extra
    on_head |= {
        "RAY_TMPDIR": str(folder),
        "OSDL_WORKSPACE": str(home / ".osdl/workspace"),
        "MLFLOW_TRACKING_URI": f"http://127.0.0.1:{mlflow_port}",
    }
    cluster_file = ssh_server(folder, home)
    ray_start = [
        *(sys.executable, "-m", "ray.scripts.scripts", "start", "--head", "--block", "--num-cpus=1"),
        *(
            f"--port={free_port()}",
            f"--dashboard-port={jobs_port}",
            f"--ray-client-server-port={free_port()}",
        ),
        *("--dashboard-agent-listen-port=0", "--min-worker-port=0", "--max-worker-port=0"),
        "--object-store-memory=200000000",
    ]
    log = folder / "ray.log"
    with log.open("w") as output:
        ray = subprocess.Popen(ray_start, env=on_head, cwd=home, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 180
        while not (folder / "ray/ray_current_cluster").exists():
            assert ray.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        start_head = [sys.executable, "-m", "osdl.cluster.start_head", str(jobs_port), "--database", database]
        subprocess.run(start_head, env=on_head, check=True)
        laptop = environment(folder / "laptop", token) | extra
        yield LocalHead(cluster_file, home, token, jobs_port, mlflow_port, laptop)
    finally:
        _kill_family(ray)


def _kill_family(parent: subprocess.Popen[bytes]) -> None:
    family = psutil.Process(parent.pid).children(recursive=True) if parent.poll() is None else []
    parent.kill()
    for process in family:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    parent.wait()
