"""The command's entry point: it gathers the commands, and turns faults into messages."""

import atexit
import errno
import gc
import sys
import warnings
from typing import Any

import typer
from typer.core import TyperCommand

from osdl.cli.commands import (
    backtest,
    cluster,
    evaluate,
    export,
    fit,
    ingest,
    lists,
    models,
    pages,
    report,
    rules,
    serve,
    sweep,
)
from osdl.cli.output.messages import say
from osdl.core.errors import OsdlError
from osdl.core.version import __version__

app = typer.Typer(
    help="Recommend items and predict ratings, by online group-structured dictionary learning.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_TAKE_IDS = ("recommend", "explain", "similar", "related", "rerank", "forget")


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


for _module in (fit, evaluate, backtest, ingest, sweep, report, models, rules, export, serve, lists, pages, cluster):
    for _command in _module.COMMANDS:
        app.command(cls=_Command)(_command)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        print(__version__)
        raise typer.Exit


def _describe(error: OSError) -> str:
    where = f" ({error.filename})" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"The disk is full{where}. Free some space, and run the same command again."
    return f"{error.strerror or error}{where}. Fix that, and run the same command again."


def main() -> None:
    # Imports make many objects and little garbage, and looking for it takes a sixth of a short command.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: say(f"Note: {message}")
    try:
        app(prog_name="osdl")
    except OsdlError as error:
        say(f"Error: {error}")
        sys.exit(1)
    except OSError as error:
        say(f"Error: {_describe(error)}")
        sys.exit(1)
