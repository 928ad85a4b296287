"""Setting environment variables for a while, without leaving them in the caller's process."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_lock = threading.Lock()
# For each variable that is set: the caller's value under None, and then that of each open block, the latest last.
_values: dict[str, dict[object, str | None]] = {}


@contextmanager
def environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables within a `with` block. Such blocks may overlap in any order.

    Other threads see the values meanwhile, so prefer an argument to a variable.
    """
    block, names = object(), list(settings)
    with _lock:
        for name in names:
            _values.setdefault(name, {None: os.environ.get(name)})[block] = settings[name]
    try:
        os.environ.update(settings)
        yield
    finally:
        with _lock:
            for name in names:
                del _values[name][block]
                *earlier, value = _values[name].values()
                if not earlier:
                    del _values[name]
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value
