# shellcheck shell=bash
# The environment of a cluster node. Ray is started in it, so every job inherits it.

export PATH="$HOME/.osdl/venv/bin:$PATH"
export OSDL_WORKSPACE="$HOME/.osdl/workspace"
export MLFLOW_TRACKING_URI="http://127.0.0.1:${OSDL_MLFLOW_PORT:-5000}"
export MLFLOW_DISABLE_TELEMETRY=true RAY_USAGE_STATS_ENABLED=0
# A host's proxy for the outside cannot reach MLflow or the Jobs API.
export no_proxy="127.0.0.1,localhost${no_proxy:+,$no_proxy}${NO_PROXY:+,$NO_PROXY}"
# Ray would refuse a worker with Python 3.11.9 when the head has 3.11.7.
export RAY_DEFAULT_PYTHON_VERSION_MATCH_LEVEL=minor
# Ray would kill a stopped sweep after 3 s, while it may still be closing its runs.
export RAY_JOB_STOP_WAIT_TIME_S=20
ulimit -n "$(ulimit -Hn)" 2>/dev/null || true

# Usage: node_options head|worker
# Prints this node's options for `ray start`. The autoscaler knows a node by its address in the
# cluster file. Ray would take the one that leads to the internet, which may be another.
node_options() {
  local address
  read -r _ _ address _ <<<"${SSH_CONNECTION:-}"
  if [[ $1 == head ]]; then
    address=$(python -c '
import json, socket, sys
host = json.load(sys.stdin)["provider"].get("head_ip")
print(socket.gethostbyname(host) if host else sys.argv[1])' "$address" <~/ray_bootstrap_config.yaml)
  fi
  echo "${address:+--node-ip-address=$address} ${OSDL_NODE_CPUS:+--num-cpus=$OSDL_NODE_CPUS}"
}
# Ray starts a spare Python process for each CPU, which Tune's actors cannot use.
export RAY_enable_worker_prestart=0 RAY_prestart_worker_first_driver=0
