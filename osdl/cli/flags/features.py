"""The flags that give item and user features, shared by every command that learns from them."""

from dataclasses import dataclass
from typing import Annotated

import typer

from osdl.core.tables.given_features import KINDS, GivenFeatures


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

    def given(self) -> GivenFeatures:
        return GivenFeatures(**vars(self))
