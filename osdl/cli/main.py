"""The command's entry point: it gathers the commands, and turns faults into messages."""

import atexit
import errno
import gc
import re
import sys
import warnings
from typing import Any

import typer
from typer.core import TyperCommand

from osdl.cli.commands import (
    audience,
    backtest,
    cluster,
    evaluate,
    event_store,
    experiment,
    export,
    fit,
    ingest,
    lists,
    models,
    pages,
    promote,
    report,
    retrain,
    rules,
    serve,
    sweep,
)
from osdl.cli.output.messages import say
from osdl.core.errors import OsdlError
from osdl.core.system.files import is_disk_full
from osdl.core.version import __version__

# How a lack of memory shows in starting a thread, loading a library, and in Arrow, pandas' parser and C++.
_NO_MEMORY = re.compile(
    r"can't start new thread|failed to map segment|Failed to launch worker thread|out of memory|std::bad_alloc"
)

app = typer.Typer(
    help="Recommend items and predict ratings, by online group-structured dictionary learning.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_TAKE_IDS = ("recommend", "explain", "similar", "related", "rerank", "audience", "forget")


class _Command(TyperCommand):
    """Says how to give an id that starts with a hyphen, which is otherwise taken for an unknown option."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = list(args)
        try:
            return super().parse_args(ctx, args)
        except Exception as error:  # Click's NoSuchOption, which Typer's releases keep in different places
            option = getattr(error, "option_name", "--") if hasattr(error, "possibilities") else "--"
            if option.startswith("--") or self.name not in _TAKE_IDS:
                raise
            word = next((each for each in words if each.startswith(option)), option)
            mend = (
                f"write --user={word}" if self.name == "recommend" else "put the options first, then --, then the ids"
            )
            ctx.fail(f"No such option: {word}. If that is an id, {mend}.")
            raise


_MODULES = (
    *(fit, evaluate, backtest, ingest, sweep, report, models, rules, export),
    *(promote, retrain, experiment),
    *(serve, event_store, lists, pages, audience, cluster),
)
for _module in _MODULES:
    for _command in _module.COMMANDS:
        app.command(cls=_Command)(_command)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        print(__version__)
        raise typer.Exit


def _is_out_of_memory(error: BaseException) -> bool:
    is_known = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
    is_wrapped = error.__context__ is not None and _is_out_of_memory(error.__context__)  # as by llvmlite
    return is_known or is_wrapped or bool(_NO_MEMORY.search(str(error)))


def _message(error: Exception) -> str | None:
    """What the user is told in place of a traceback, or None for a fault of osdl's own."""
    if isinstance(error, OsdlError):
        return str(error)
    if _is_out_of_memory(error):
        reason = f" ({error})" if isinstance(error, MemoryError) and str(error) else ""
        return f"osdl ran out of memory{reason}. Free some, raise this process's limits, or use less data."
    if not isinstance(error, OSError):
        return None
    where = f" ({error.filename})" if error.filename else ""
    if is_disk_full(error):
        return f"The disk is full{where}. Free some space, and run the same command again."
    return f"{error.strerror or error}{where}. Fix that, and run the same command again."


def main() -> None:
    # Imports make many objects and little garbage, and looking for it takes a sixth of a short command.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: say(f"Note: {message}")
    try:
        app(prog_name="osdl")
    except Exception as error:
        if (message := _message(error)) is None:
            raise
        say(f"Error: {message}")
        sys.exit(1)
