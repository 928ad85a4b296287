"""The scripts that `ray up` runs on each node."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts/node"


def bash(home, command, **variables):
    env = {"HOME": str(home), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", **variables}
    return subprocess.run(
        ["bash", "--norc", "-c", command], cwd=SCRIPTS, env=env, input="", capture_output=True, text=True
    )


@pytest.mark.parametrize(
    ("role", "provider", "address"),
    [
        ("worker", '{"head_ip": "127.0.0.2"}', "127.0.0.3"),
        ("head", '{"head_ip": "127.0.0.2"}', "127.0.0.2"),
        ("head", '{"type": "aws"}', "127.0.0.3"),
    ],
)
def test_node_takes_the_address_that_the_cluster_knows_it_by(tmp_path, role, provider, address):
    (tmp_path / "ray_bootstrap_config.yaml").write_text(f'{{"provider": {provider}}}')
    command = f"source ./env.sh && node_options {role}"
    done = bash(tmp_path, command, SSH_CONNECTION="127.0.0.9 40000 127.0.0.3 22", OSDL_NODE_CPUS="3")
    assert done.stdout.split() == [f"--node-ip-address={address}", "--num-cpus=3"]


def test_path_is_added_once_and_the_users_lines_are_kept(tmp_path):
    (tmp_path / ".bashrc").write_text("export MINE=kept")
    done = bash(tmp_path, 'bash add-to-path.sh && bash add-to-path.sh && source ~/.bashrc && echo "$MINE $PATH"')
    assert done.stdout.startswith("kept ")
    assert done.stdout.endswith(f":{tmp_path}/.osdl/venv/bin\n")
    assert done.stdout.count(".osdl/venv/bin") == 1


def test_install_says_when_there_is_no_usable_python(tmp_path):
    done = bash(tmp_path, "bash install.sh", OSDL_PYTHON="false")
    assert done.returncode == 1
    assert "found no Python 3.11 or later" in done.stderr
