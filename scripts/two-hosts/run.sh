#!/usr/bin/env bash
# Usage: scripts/two-hosts/run.sh [COMMAND...]
#
# Stands up two SSH hosts on this machine, fills in cluster.yaml for them, and runs COMMAND (by default
# check.py) with that file's path in CLUSTER_FILE. Each host has its own network, processes, name and home.
# All of it lives in namespaces with no route out, and ends with this script.
#
# Needs Linux, root, openssh-server, rsync, iproute2, and the project installed in .venv.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
checkout=$(cd "$here/../.." && pwd)
network=10.77.0
# Ray's and MLflow's calls to the outside, switched off here and on the hosts.
offline=(
  OSDL_OFFLINE=1 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 RAY_USAGE_STATS_ENABLED=0
  RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/ MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI=
)

fail() {
  echo "Error: $1" >&2
  exit 1
}

# ssh takes the home folder from /etc/passwd, and not from HOME.
move_home() {
  awk -F: -v OFS=: -v home="$1" '$3 == 0 { $6 = home; $7 = "/bin/bash" } 1' /etc/passwd >"$1/.passwd"
  mount --bind "$1/.passwd" /etc/passwd
}

outside() {
  ((EUID == 0)) || fail "namespaces need root. Run this with sudo."
  for program in /usr/sbin/sshd rsync ip; do
    command -v "$program" >/dev/null || fail "$program is missing. Install openssh-server, rsync and iproute2."
  done
  [[ -x $checkout/.venv/bin/ray ]] || fail "the project is not installed in $checkout/.venv. Install it there."
  # A short path, as Ray puts sockets under it.
  lab=$(mktemp -d /tmp/osdl.XXXX)
  trap 'rm -rf "$lab"' EXIT
  TWO_HOSTS_ROLE=laptop TWO_HOSTS_LAB=$lab \
    unshare --net --pid --mount --fork --kill-child --mount-proc "$here/run.sh" "$@"
}

laptop() {
  mkdir -p "$lab"/{laptop,head,worker}/{home,tmp}
  move_home "$lab/laptop/home"
  mount -t tmpfs -o mode=755 tmpfs /run
  mkdir /run/sshd
  # Ray keeps its SSH connections here, where another run of this script would find and use them.
  local connections
  connections=/tmp/ray_ssh_$(printf root | sha256sum | cut -c1-10)
  mkdir -p "$connections"
  mount -t tmpfs tmpfs "$connections"
  printf '%s\n' "127.0.0.1 localhost $(uname -n)" "$network.2 head" "$network.3 worker" >"$lab/hosts"
  mount --bind "$lab/hosts" /etc/hosts
  sed 's/^hosts:.*/hosts: files/' /etc/nsswitch.conf >"$lab/nsswitch.conf"
  mount --bind "$lab/nsswitch.conf" /etc/nsswitch.conf

  ip link set lo up
  ip link add switch type bridge
  ip address add "$network.1/24" dev switch
  ip link set switch up

  ssh-keygen -q -t ed25519 -N '' -f "$lab/laptop/key"
  add_host head "$network.2"
  add_host worker "$network.3"

  export CLUSTER_FILE=$lab/laptop/cluster.yaml
  sed -e "s|YOUR_HEAD_HOST|$network.2|; s|YOUR_WORKER_HOST|$network.3|; s|YOUR_USER|root|" \
    -e "s|~/.ssh/YOUR_KEY|$lab/laptop/key|" \
    -e "s|- bash .*/install.sh|- bash $here/install-offline.sh|" "$checkout/cluster.yaml" >"$CLUSTER_FILE"

  unset RAY_ADDRESS RAY_AUTH_TOKEN RAY_AUTH_TOKEN_PATH MLFLOW_TRACKING_URI
  export "${offline[@]}" HOME=$lab/laptop/home TMPDIR=$lab/laptop/tmp PATH=$checkout/.venv/bin:$PATH
  cd "$checkout"
  (($#)) || set -- python "$here/check.py"
  # Not exec: this shell is the namespace's first process, and must reap orphans.
  "$@" || exit
}

add_host() {
  local name=$1 address=$2
  ssh-keygen -q -t ed25519 -N '' -f "$lab/$name/host_key"
  cp "$lab/laptop/key.pub" "$lab/$name/authorized_keys"
  cat >"$lab/$name/sshd_config" <<END
ListenAddress $address
HostKey $lab/host_key
AuthorizedKeysFile $lab/authorized_keys
PidFile none
StrictModes no
PasswordAuthentication no
SetEnv ${offline[*]} TMPDIR=$lab/tmp RAY_TMPDIR=$lab/tmp OSDL_NODE_CPUS=1
END
  ip netns add "$name"
  ip link add "$name" type veth peer name eth0 netns "$name"
  ip link set "$name" master switch up
  ip -n "$name" address add "$address/24" dev eth0
  ip -n "$name" link set eth0 up
  ip -n "$name" link set lo up
  TWO_HOSTS_ROLE=host nsenter "--net=/run/netns/$name" \
    unshare --pid --mount --uts --fork --kill-child --mount-proc "$here/run.sh" "$name" &
  for _ in {1..50}; do
    (: <"/dev/tcp/$address/22") 2>/dev/null && return
    sleep 0.1
  done
  fail "the SSH server of $name did not start."
}

host() {
  echo "$1" >/proc/sys/kernel/hostname
  # The host's own folder hides the laptop's and the other host's, so no file is shared.
  mount --bind "$lab/$1" "$lab"
  mount -t tmpfs tmpfs /dev/shm
  move_home "$lab/home"
  touch "$lab/home/"{.bashrc,.hushlogin}
  /usr/sbin/sshd -D -f "$lab/sshd_config" -E "$lab/sshd.log" &
  wait
}

lab=${TWO_HOSTS_LAB:-}
"${TWO_HOSTS_ROLE:-outside}" "$@"
