"""Progress and messages go to standard error, and results to standard output."""

import json
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import typer


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False), flush=True)


def print_result(result: dict[str, Any], brief: Any, as_json: bool) -> None:
    """Print the whole result as JSON, or else only `brief`, such as a path."""
    if as_json:
        print_json(result)
    else:
        print(brief)


@contextmanager
def work_on_ray(if_stopped: str) -> Iterator[None]:
    """Keep Ray's own messages off standard output. After an interrupt, say `if_stopped` and exit as a shell would."""
    try:
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
            yield
    except KeyboardInterrupt as interrupt:
        say(f"\n{if_stopped}")
        raise typer.Exit(128 + getattr(interrupt, "signal_number", signal.SIGINT)) from None
