"""The flags that shape lists: one for each option of a `Query`."""

import os
from collections.abc import Iterable
from dataclasses import field, make_dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from osdl.core.errors import OsdlError
from osdl.core.query import OPTIONS, RERANK_OPTIONS, RULE_OPTIONS, Option
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    from osdl.core.ids import Ids
    from osdl.model.estimator import OSDL

_TYPES = {"ids": list[str], "rule": list[str], "text": str, "flag": bool, "whole": int, "number": float}
_HOW_TO_WRITE = {
    "ids": " Give a file of item ids, a table of user and item, or ids separated by commas.",
    "rule": " May be repeated.",
}


def _flag(name: str, option: Option) -> tuple[str, Any, Any]:
    flag = name.replace("_", "-")
    declared = typer.Option(
        f"--{flag}/--no-{flag}" if option.form == "flag" else f"--{flag}",
        metavar="FILE|IDS" if option.form == "ids" else option.metavar,
        help=option.description + _HOW_TO_WRITE.get(option.form, ""),
        show_default=False,
    )
    return name, Annotated[_TYPES[option.form] | None, declared], field(default=None)


def flags_for(names: Iterable[str]) -> Any:
    """A group of flags, for these options."""
    return make_dataclass("QueryFlags", [_flag(name, OPTIONS[name]) for name in names], frozen=True)


QueryFlags: Any = flags_for(OPTIONS)
RuleFlags: Any = flags_for(RULE_OPTIONS)
RerankFlags: Any = flags_for(RERANK_OPTIONS)


def query_options(flags: Any, model: "OSDL", reading: ReadOptions) -> dict[str, Any]:
    """The flags that were given, as arguments of `OSDL.recommend`."""

    def value(name: str, given: Any) -> Any:
        if from_texts := OPTIONS[name].from_texts:
            return from_texts(given)
        if name == "recent" and (events := _events_in(given, model, reading)) is not None:
            return events
        return named_items(f"--{name}", given, model, reading) if OPTIONS[name].form == "ids" else given

    return {name: value(name, given) for name, given in vars(flags).items() if given not in (None, [])}


def _events_in(values: list[str], model: "OSDL", options: ReadOptions) -> Any:
    """The rows of the one file that is named, if it has more than items, such as kinds and times. Otherwise None."""
    from osdl.core.checks import collected_warnings
    from osdl.core.tables.columns import find_columns
    from osdl.data.readers.lists import read_features
    from osdl.evaluation.files import read_for

    if len(values) != 1 or not os.path.isfile(os.path.expanduser(values[0])):
        return None
    with collected_warnings():  # which are about a table of features
        table = read_features(values[0], options=options)
    names = model.columns_ | options.named_columns
    found = find_columns(table, values[0], (), names, [*names])
    if "user" in found and (model.feedback_ == "events" or "rating" in found):
        return read_for(model, values[0], options)
    if "item" not in found or not found.keys() - {"user", "item"}:
        return None
    return table.rename(columns={name: model.columns_.get(role, name) for role, name in found.items()})


def literal_ids(flag: str, value: str, known: "Ids", what: str) -> list[str] | None:
    """The ids that a flag's value spells out, or None if it is a path. `what` is "an item" or "a user"."""
    if os.path.isfile(os.path.expanduser(value)):
        return None
    ids = [value] if known.find([value])[0] >= 0 else [each.strip() for each in value.split(",")]
    if known.find(ids).max() >= 0:
        return ids
    if not os.path.exists(value):  # else a mistyped file name would exclude nothing, in silence
        raise OsdlError(f"{flag} {value} is neither a file nor {what} of the model. Check its spelling.")
    return None


def named_items(flag: str, values: list[str], model: "OSDL", options: ReadOptions) -> Any:
    """The item ids that a flag names, or its table of user and item."""
    from osdl.data.readers import read_items
    from osdl.evaluation.files import named_for, options_for

    items, known = [], model.state_.items
    for value in values:
        found = literal_ids(flag, value, known, "an item")
        found = found or read_items(value, known=known.texts, options=options_for(model, value, options))
        if isinstance(found, list):
            items += found
        elif len(values) == 1:
            return named_for(model, found)
        else:
            raise OsdlError(f"{value} is a table of users and items, so it must be the only {flag}.")
    return items
