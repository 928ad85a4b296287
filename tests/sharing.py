"""Values that take seconds to make, and that all the processes of one test run share."""

import os
import pickle
from functools import cache, wraps
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

# The variable that names the run's folder. conftest.py sets it.
FOLDER = "OSDL_TEST_SHARED"


def shared(make):
    """Like `functools.cache`, but the first process to need a value makes it for the others too.

    It is pickled, since a model's file would hide from the tests whatever saving loses.
    """

    @cache
    @wraps(make)
    def value(*arguments):
        if FOLDER not in os.environ:  # in a script that makes fixtures
            return make(*arguments)
        file = Path(os.environ[FOLDER], quote(f"{make.__module__}.{make.__name__}{arguments}", safe=""))
        with FileLock(f"{file}.lock"):
            if not file.exists():
                file.write_bytes(pickle.dumps(make(*arguments)))
        return pickle.loads(file.read_bytes())

    return value
