"""Progress and messages go to standard error, and results to standard output."""

import json
import sys
from typing import Any


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False), flush=True)
