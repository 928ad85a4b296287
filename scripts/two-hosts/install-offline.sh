#!/usr/bin/env bash
# Takes the place of scripts/node/install.sh on run.sh's hosts, which can reach no package index.
# The code is the copy that `ray up` sent. The dependencies and compiled kernels are borrowed from .venv.
set -euo pipefail

lender=$(cd "$(dirname "$0")/../.." && pwd)/.venv/bin/python
venv=$HOME/.osdl/venv

"$lender" -m venv --without-pip "$venv"
packages=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
"$lender" -c 'import numpy, pathlib; print(pathlib.Path(numpy.__file__).parents[1])' >"$packages/borrowed.pth"
rsync -a ~/.osdl/src/osdl/ "$packages/osdl"
rsync -a ~/.osdl/src/tune/ "$packages/osdl/presets"

cat >"$venv/bin/osdl" <<END
#!$venv/bin/python
from osdl.cli.main import main

main()
END

# With its look-up of a public address switched off, Ray refuses to start a worker. So this one
# process is told that clusters are allowed, and is given the address that it would look up.
cat >"$venv/bin/ray" <<END
#!$venv/bin/python
import os
import sys

from ray._private import ray_constants, services
from ray.scripts.scripts import main

ray_constants.ENABLE_RAY_CLUSTER = True
services.node_ip_address_from_perspective = lambda address=None: os.environ["SSH_CONNECTION"].split()[2]
sys.exit(main())
END
chmod +x "$venv/bin/"{osdl,ray}

compiled=${lender%/bin/python}/var
[[ ! -d $compiled ]] || rsync -a "$compiled" "$venv"
"$venv/bin/python" -P -m osdl.kernels
