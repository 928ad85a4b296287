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
def standard_output_hidden() -> Iterator[None]:
    """Ray reports a dead worker or node on standard output, where only the result belongs."""
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        yield


@contextmanager
def exit_on_interrupt(message: str) -> Iterator[None]:
    """After Ctrl-C or another signal, say the message, and exit with that signal's usual status."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        say(f"\n{message}")
        raise typer.Exit(128 + getattr(interrupt, "signal_number", signal.SIGINT)) from None
