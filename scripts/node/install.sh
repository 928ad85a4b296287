#!/usr/bin/env bash
# Installs the checkout that holds this script into ~/.osdl/venv. `ray up` runs it on every node.
# With the argument `sequence` it installs PyTorch too.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/../.." && pwd)
venv=$HOME/.osdl/venv

fail() {
  echo "Error on $(uname -n): $1" >&2
  exit 1
}

find_python() {
  local python
  for python in ${OSDL_PYTHON:-python3 python3.11 python3.12 python3.13}; do
    if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$python"
      return
    fi
  done
  fail "found no Python 3.11 or later. Install one, or export its path as OSDL_PYTHON in ~/.bashrc."
}

if ! "$venv/bin/python" -m pip --version &>/dev/null; then
  python=$(find_python)
  "$python" -m venv --clear "$venv" ||
    fail "$python cannot make a virtual environment. On Debian and Ubuntu, install python3-venv."
fi

# Built from a copy, because a build folder left by an earlier install would end up in this one.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -R "$checkout"/{osdl,tune,pyproject.toml,README.md} "$copy"

echo "Installing osdl and its dependencies on $(uname -n). The first time takes a few minutes."
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
  --constraint "$checkout/constraints.txt" "${copy}[postgres${1:+,$1}]"

# Compiled once here, and not by every trial that starts at the same time.
"$venv/bin/python" -P -m osdl.kernels
