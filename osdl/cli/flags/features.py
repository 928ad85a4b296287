"""The flags that give item and user features, shared by every command that learns from them."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

from osdl.core.checks import choice
from osdl.core.errors import OsdlError
from osdl.core.tables.given_features import KINDS, GivenFeatures
from osdl.data.readers.options import REPEATABLE, ReadOptions

# The reading options that a table of features may have for itself, by the names of their flags.
_OWN_OPTIONS = (
    *("encoding", "delimiter", "decimal", "date-order", "missing"),
    *("sheet", "header", "skip-rows", "drop-column", "drop-row", "table", "query"),
)


@dataclass(frozen=True)
class FeatureFlags:
    """A group for `with_flag_groups`."""

    items: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Item features: an id, and any categories, tags, text and numbers."),
    ] = None
    users: Annotated[str | None, typer.Option(metavar="FILE", help="User features, in the same form.")] = None
    item_kinds: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN=KIND,...", help=f"How to read some columns of --items. The kinds are {', '.join(KINDS)}."
        ),
    ] = None
    user_kinds: Annotated[str | None, typer.Option(metavar="COLUMN=KIND,...", help="The same for --users.")] = None
    item_option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="A reading option for --items alone, such as sheet=Products or encoding=cp1251. May be repeated.",
        ),
    ] = None
    user_option: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="The same for --users.")] = None

    def given(self, options: ReadOptions) -> GivenFeatures:
        """A table with options of its own is read here. The others stay paths, by which shards are cached."""
        given = GivenFeatures(self.items, self.users, self.item_kinds, self.user_kinds)
        pairs = {"item": self.item_option, "user": self.user_option}
        if not (own := {role: _own_options(each, role) for role, each in pairs.items() if each}):
            return given
        for role in own.keys() - given.tables.keys():
            raise OsdlError(f"--{role}-option says how to read a table of {role}s. Give that table as --{role}s.")
        from osdl.data.readers.lists import with_features_read  # which `osdl --help` must not wait for

        return with_features_read(given, options, own)


def _own_options(pairs: list[str], role: str) -> ReadOptions:
    fields = {flag.removeprefix("--"): name for name, flag in REPEATABLE.items()}
    options: dict[str, Any] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise OsdlError(f"--{role}-option must be like sheet=Products or header=true, not {pair!r}.")
        name = choice(f"The name in --{role}-option", name.replace("_", "-"), _OWN_OPTIONS)
        if name in fields:
            options.setdefault(fields[name], []).append(value)
        elif name == "header":
            options[name] = choice(f"header in --{role}-option", value, ("true", "false")) == "true"
        else:
            options[name.replace("-", "_")] = int(value) if name == "skip-rows" and value.isdecimal() else value
    return ReadOptions(**options)
