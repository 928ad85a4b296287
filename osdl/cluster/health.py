"""Whether an MLflow server on this machine's loopback is up."""

import urllib.request
from http.client import HTTPException


def is_healthy(url: str) -> bool:
    unproxied = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        unproxied.open(f"{url}/health", timeout=20).close()
    except (OSError, HTTPException):
        return False
    return True
