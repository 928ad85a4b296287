"""Waiting for a service on this machine's loopback."""

import time
import urllib.request
from collections.abc import Callable
from http.client import HTTPException


def is_healthy(url: str) -> bool:
    """Whether an MLflow server answers there."""
    unproxied = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        unproxied.open(f"{url}/health", timeout=20).close()
    except (OSError, HTTPException):
        return False
    return True


def holds_within(seconds: float, condition: Callable[[], object], pause: float = 0.2) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
    return True
