"""The flags that shape lists: one for each option of a `Query`."""

import os
from dataclasses import field, make_dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from osdl.core.errors import OsdlError
from osdl.core.query import OPTIONS, Option
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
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


QueryFlags: Any = make_dataclass("QueryFlags", [_flag(*each) for each in OPTIONS.items()], frozen=True)


def query_options(flags: Any, model: "OSDL", reading: ReadOptions) -> dict[str, Any]:
    """The flags that were given, as arguments of `OSDL.recommend`."""

    def value(name: str, given: Any) -> Any:
        if from_texts := OPTIONS[name].from_texts:
            return from_texts(given)
        return _named_items(f"--{name}", given, model, reading) if OPTIONS[name].form == "ids" else given

    return {name: value(name, given) for name, given in vars(flags).items() if given not in (None, [])}


def _named_items(flag: str, values: list[str], model: "OSDL", options: ReadOptions) -> Any:
    """The item ids that a flag names, or its table of user and item."""
    from osdl.data.readers import read_items
    from osdl.evaluation.files import named_for, options_for

    items, known = [], model.state_.items
    for value in values:
        if not os.path.isfile(os.path.expanduser(value)):
            ids = [value] if known.find([value])[0] >= 0 else [each.strip() for each in value.split(",")]
            if known.find(ids).max() >= 0:
                items += ids
                continue
            if not os.path.exists(value):  # else a mistyped file name would exclude nothing, in silence
                raise OsdlError(f"{flag} {value} is neither a file nor an item of the model. Check its spelling.")
        found = read_items(value, known=known.texts, options=options_for(model, value, options))
        if isinstance(found, list):
            items += found
        elif len(values) == 1:
            return named_for(model, found)
        else:
            raise OsdlError(f"{value} is a table of users and items, so it must be the only {flag}.")
    return items
