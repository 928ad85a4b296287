"""Reading from a Ray cluster file how to log in to the head."""

import sys
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from shlex import quote
from typing import Any

import yaml

from osdl.core.errors import OsdlError

PLACEHOLDER = "YOUR_"


@dataclass(frozen=True)
class Login:
    cluster_file: Path
    host: str
    user: str
    key: Path | None = None
    proxy_command: str | None = None

    @property
    def ray_up(self) -> str:
        """The command that fixes most faults of a cluster, ready for a message."""
        return f"`ray up {quote(str(self.cluster_file))}`"


def read_login(path: Path) -> Login:
    config = _read(path)
    _refuse_placeholders(path, config)
    provider = config["provider"]
    if provider.get("type") == "local" and "coordinator_address" not in provider:
        host = provider.get("external_head_ip") or _required(path, config, "provider", "head_ip")
    else:
        host, config = _ask_provider(path, config)
    auth = config["auth"]
    key = Path(str(auth["ssh_private_key"])).expanduser() if auth.get("ssh_private_key") else None
    if key and not key.is_file():
        raise OsdlError(f"The SSH key {key} does not exist. Correct auth.ssh_private_key in {path}.")
    user = _required(path, config, "auth", "ssh_user")
    return Login(path, str(host), user, key, auth.get("ssh_proxy_command"))


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise OsdlError(f"There is no cluster file {path}. Name the one given to `ray up` with --cluster.")
    try:
        config = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" near line {mark.line + 1}" if mark else ""
        raise OsdlError(f"{path} is not valid YAML{where}. Correct it.") from None
    for section in ("provider", "auth"):
        if not isinstance(config, dict) or not isinstance(config.get(section), dict):
            raise OsdlError(
                f"{path} is not a Ray cluster file: it has no '{section}' section. "
                "Start from the cluster.yaml in osdl's checkout."
            )
    return config


def _refuse_placeholders(path: Path, config: dict[str, Any]) -> None:
    unfilled = [
        f"{section}.{key}"
        for section in ("provider", "auth")
        for key, value in config[section].items()
        if PLACEHOLDER in str(value)
    ]
    if PLACEHOLDER in str(config.get("available_node_types")):
        unfilled.append("the nodes' ImageId")
    if unfilled:
        raise OsdlError(
            f"{path} is not filled in. Set {', '.join(unfilled)}, and then run `ray up {quote(str(path))}`."
        )


def _required(path: Path, config: dict[str, Any], section: str, key: str) -> str:
    if not config[section].get(key):
        raise OsdlError(f"{path} has no {section}.{key}. Add it.")
    return str(config[section][key])


def _ask_provider(path: Path, config: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A cloud chooses the head's address, and Ray may have made the key."""
    from ray.autoscaler import sdk

    try:
        with redirect_stdout(sys.stderr):
            return sdk.get_head_node_ip(str(path)), sdk.bootstrap_config(config)
    except Exception as error:  # Each provider raises its own kinds.
        raise OsdlError(
            f"Ray cannot find the head of the cluster in {path}: {str(error).rstrip('.')}. "
            f"Check your cloud credentials, and run `ray up {quote(str(path))}`."
        ) from None
