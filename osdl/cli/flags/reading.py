"""The flags that tell the reader about a file, shared by every command that reads ratings."""

import functools
import inspect
import json
from typing import Annotated, Any

import typer

from osdl.cli.flags.groups import Command, set_signature
from osdl.data.readers.options import REPEATABLE, ReadOptions

_COLUMN = "by name, or by position from 1"
# For each field of ReadOptions: its type on the command line, its placeholder and its help.
_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "user_column": (str, "COLUMN", f"The column of user ids, {_COLUMN}."),
    "item_column": (str, "COLUMN", "The column of item ids."),
    "rating_column": (str, "COLUMN", "The column of ratings."),
    "time_column": (str, "COLUMN", "The column of times, or none to ignore them."),
    "title_column": (str, "COLUMN", "The column of titles, in a file of item titles."),
    "layout": (str, "KIND", "long (a row per rating), wide (a row per user) or jester."),
    "header": (bool, None, "Whether the table starts with a header."),
    "id_column": (bool, None, "Whether the first column of a wide table holds user ids."),
    "skip_rows": (int, "N", "Lines to pass over at the top."),
    "missing": (list[str], "MARK", "A mark for 'not rated', such as 99. May be repeated."),
    "scale": (str, "LOW,HIGH", "The rating scale, such as 1,5."),
    "encoding": (str, "NAME", "The text encoding, such as cp1251."),
    "delimiter": (str, "TEXT", "What separates cells: the text itself, or tab or space."),
    "decimal": (str, "MARK", "The decimal mark: . or ,"),
    "date_order": (str, "ORDER", "How to read 01/02/24: dmy, mdy or ymd."),
    "sheet": (str, "SHEET", f"The sheet of a workbook, {_COLUMN}."),
    "drop_columns": (list[str], "COLUMN", "A column to leave out, such as Age. May be repeated."),
    "drop_rows": (list[str], "ID", "An id whose rows are left out, such as Average. May be repeated."),
    "feedback": (str, "KIND", "ratings, events, or auto: events only if nothing in the table could be a rating."),
    "weight_column": (str, "COLUMN", "The column of the events' weights, such as quantities."),
    "event_column": (str, "COLUMN", "The column of the events' kinds, such as view and buy."),
    "event_weights": (str, "WEIGHTS", "The weight of each kind of event, such as view=1,buy=5,hide=-1."),
    "session_column": (str, "COLUMN", "The column of session ids, such as visits. With it, a row needs no user."),
    "event_id_column": (str, "COLUMN", "The column of the events' own ids. An event that is sent twice counts once."),
    "context_columns": (list[str], "COLUMN,...", "Columns that describe each event, such as device. May be repeated."),
    "missing_ids": (list[str], "ID", "An id that stands for none in a log, such as 0 or guest. May be repeated."),
    "query": (str, "SQL", "For a database's URL, the SELECT that gives the rows."),
    "table": (str, "NAME", "For a database's URL, the table or view to read whole."),
    "since": (str, "TIME", "Leave out the rows from before this time, such as 2024-01-31."),
}


def _parameter(name: str) -> inspect.Parameter:
    kind, metavar, text = _FLAGS[name]
    word = name.replace("_", "-")
    flag = f"--{word}/--no-{word}" if kind is bool else REPEATABLE.get(name, f"--{word}")
    option = typer.Option(flag, metavar=metavar, help=text, show_default=False)
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(f"read_{name}", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def flags_of(options: ReadOptions) -> list[str]:
    """The flags that would give these options."""
    flags = []
    for name in _FLAGS:
        value, word = getattr(options, name), name.replace("_", "-")
        if isinstance(value, bool):
            flags.append(f"--{'no-' * (not value)}{word}")
        elif name in REPEATABLE:
            flags += [f"{REPEATABLE[name]}={each}" for each in value]
        elif value not in (None, ()):
            text = ",".join(map(str, value)) if isinstance(value, tuple) else value
            flags.append(f"--{word}={json.dumps(value) if isinstance(value, dict) else text}")
    return flags


def with_read_options(command: Command) -> Command:
    """Give a command the reading flags, which reach it as its keyword parameter `options`."""

    @functools.wraps(command)
    def with_flags(*arguments: Any, **keywords: Any) -> Any:
        given = {name: keywords.pop(f"read_{name}", None) for name in _FLAGS}
        keywords.setdefault("options", ReadOptions(**given))
        return command(*arguments, **keywords)

    signature = inspect.signature(command, eval_str=True)
    parameters = [each for each in signature.parameters.values() if each.name != "options"]
    parameters += map(_parameter, _FLAGS)
    set_signature(with_flags, signature.replace(parameters=parameters))
    return with_flags
