"""The shipped cluster files, and reading a user's."""

import re
import subprocess
import sys
from pathlib import Path

import boto3
import pytest
import yaml
from cluster.local_head import environment
from moto import mock_aws
from ray.autoscaler._private.util import prepare_config, validate_config
from sweeps import free_port

from osdl.cluster.config import Login, read_login
from osdl.cluster.start_head import start_head
from osdl.core.errors import OsdlError

CHECKOUT = Path(__file__).parents[2]
SHIPPED = ["cluster.yaml", "cluster-aws.yaml"]


def shipped(name):
    return yaml.safe_load((CHECKOUT / name).read_text())


def filled_in(folder, **changes):
    (folder / "key").touch()
    config = shipped("cluster.yaml")
    config["provider"] |= {"head_ip": "head.example", "worker_ips": []}
    config["auth"] = {"ssh_user": "ada", "ssh_private_key": str(folder / "key")}
    for section, values in changes.items():
        config[section] |= values
    (folder / "cluster.yaml").write_text(yaml.dump(config))
    return folder / "cluster.yaml"


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_file_fits_rays_schema_and_keeps_its_services_private(name):
    # With Ray's defaults merged in, since those for AWS open the dashboard and install a nightly Ray.
    config = prepare_config(shipped(name))
    validate_config(config)
    commands = "\n".join(line for key in config if key.endswith("_commands") for line in config[key])
    assert config["auth_mode"] == "token"
    assert re.findall(r"--dashboard-host=(\S+)", commands) == ["127.0.0.1"]
    assert not re.search(r"pip install.*\b(osdl|ray)\b", commands)


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_file_sends_the_scripts_it_runs_and_no_data(name):
    mounts = shipped(name)["file_mounts"]
    assert all((CHECKOUT / source).exists() for source in mounts.values())
    assert not {".", ".venv", "data", "osdl-workspace"} & set(mounts.values())
    scripts = re.findall(r"~/\.osdl/src/(\S+\.sh)", (CHECKOUT / name).read_text())
    assert scripts
    for script in map(Path, scripts):
        assert (CHECKOUT / script).is_file()
        assert mounts[f"~/.osdl/src/{script.parent}"] == str(script.parent)


def test_aws_workers_are_spot_and_scale_from_none():
    config = shipped("cluster-aws.yaml")
    head = config["available_node_types"].pop(config["head_node_type"])
    kinds = config["available_node_types"].values()
    assert "InstanceMarketOptions" not in head["node_config"]
    assert len({workers["node_config"]["InstanceType"] for workers in kinds}) >= 3
    for workers in kinds:
        assert workers["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
        assert workers["min_workers"] == 0 < workers["max_workers"]


def test_aws_image_must_be_filled_in_and_then_starts_every_kind_of_node(monkeypatch):
    with pytest.raises(OsdlError, match="Set the nodes' ImageId"):
        read_login(CHECKOUT / "cluster-aws.yaml")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with mock_aws():
        ec2 = boto3.client("ec2", region_name=shipped("cluster-aws.yaml")["provider"]["region"])
        image = ec2.describe_images()["Images"][0]["ImageId"]
        config = yaml.safe_load((CHECKOUT / "cluster-aws.yaml").read_text().replace("YOUR_IMAGE_ID", image))
        for kind in config["available_node_types"].values():
            (instance,) = ec2.run_instances(**kind["node_config"], MinCount=1, MaxCount=1)["Instances"]
            (size,) = ec2.describe_instance_types(InstanceTypes=[instance["InstanceType"]])["InstanceTypes"]
            assert instance["ImageId"] == image
            assert kind["resources"]["CPU"] <= size["VCpuInfo"]["DefaultVCpus"]


def test_unfilled_file_names_what_to_fill_in():
    with pytest.raises(OsdlError, match=r"head_ip, provider.worker_ips, auth.ssh_user, auth.ssh_private_key"):
        read_login(CHECKOUT / "cluster.yaml")


def test_login_prefers_the_heads_outside_address(tmp_path):
    path = filled_in(tmp_path)
    assert read_login(path) == Login(path, "head.example", "ada", tmp_path / "key")
    path = filled_in(tmp_path, provider={"external_head_ip": "gate.example"})
    assert read_login(path).host == "gate.example"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"auth": {"ssh_private_key": "no-such-key"}}, "SSH key no-such-key does not exist"),
        ({"auth": {"ssh_user": None}}, "has no auth.ssh_user"),
        ({"provider": {"head_ip": ""}}, "has no provider.head_ip"),
    ],
)
def test_missing_setting_is_named(tmp_path, changes, message):
    with pytest.raises(OsdlError, match=message):
        read_login(filled_in(tmp_path, **changes))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "There is no cluster file"),
        ("a: 1\nb: [", "not valid YAML near line 2"),
        ("", "not a Ray cluster file"),
        ("kappa: [1]", "no 'provider' section"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "cluster.yaml").write_text(text)
    with pytest.raises(OsdlError, match=message):
        read_login(tmp_path / "cluster.yaml")


def test_other_providers_are_asked_for_the_head(tmp_path):
    # Ray's own provider for fixed hosts, loaded as a plug-in, is asked just as a cloud's is.
    module = "ray.autoscaler._private.local.node_provider.LocalNodeProvider"
    config = prepare_config(shipped("cluster-aws.yaml")) | {
        "cluster_name": "plugged",
        "provider": {"type": "external", "module": module, "head_ip": "127.0.0.1", "worker_ips": []},
        "auth": {"ssh_user": "ada"},
        "head_node_type": "head",
        "available_node_types": {"head": {"node_config": {}, "resources": {}}},
    }
    (tmp_path / "cluster.yaml").write_text(yaml.dump(config))
    program = f"""
from pathlib import Path
from ray.autoscaler._private.providers import _get_node_provider
from osdl.cluster.config import OsdlError, read_login
try:
    read_login(Path("cluster.yaml"))
except OsdlError as error:
    print(error)
tags = {{"ray-node-type": "head", "ray-node-status": "up-to-date"}}
_get_node_provider({config["provider"]!r}, "plugged").create_node({{}}, tags, 1)
print(read_login(Path("cluster.yaml")).host)
"""
    env = environment(tmp_path, "token") | {"RAY_TMPDIR": str(tmp_path), "TMPDIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    before, after = done.stdout.splitlines()
    assert "cannot find the head" in before and "ray up cluster.yaml" in before
    assert after == "127.0.0.1"


@pytest.mark.parametrize(
    ("database", "message"),
    [
        ("postgres.db", "make it sqlite or a URI"),
        ("postgresql://ada:hunter2@127.0.0.1:{}/mlflow", "cannot open postgresql://127.*connection refused"),
    ],
)
def test_a_head_names_a_database_that_it_cannot_use(database, message, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(OsdlError, match=message):
        start_head(free_port(), free_port(), database.format(free_port()))
