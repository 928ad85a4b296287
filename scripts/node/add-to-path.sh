#!/usr/bin/env bash
# `ray down` and `ray exec` look for `ray` on the node's PATH. The folder goes last, so it hides nothing.
set -euo pipefail

# shellcheck disable=SC2016
line='export PATH="$PATH:$HOME/.osdl/venv/bin"'
grep -qsxF "$line" ~/.bashrc || printf '\n%s\n' "$line" >>~/.bashrc
