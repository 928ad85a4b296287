"""Ray calls `refuse` before it starts or joins a cluster, in every process of `make test-quick`."""

import os
from pathlib import Path


def refuse(*_):
    Path(os.environ["OSDL_TEST_RAY_REFUSED"]).touch()  # as the test may expect an error, or never see it
    raise RuntimeError("`make test-quick` starts no Ray")
