"""The flags that say how to split ratings, shared by every command that makes shards."""

from dataclasses import dataclass
from typing import Annotated

import typer

from osdl.cli.flags.common import Target, joined_target
from osdl.data.splitting.options import SplitOptions


@dataclass(frozen=True)
class SplitFlags:
    """A group for `with_flag_groups`."""

    split_method: Annotated[
        str | None,
        typer.Option(
            "--split",
            metavar="HOW",
            help="random, time (hold out the latest of all) or user-time (each user's latest). "
            "[default: random, or time for a log with times]",
        ),
    ] = None
    fractions: Annotated[
        str | None,
        typer.Option(
            metavar="SHARES",
            help="Of training, validation and test. [default: 80,10,10, or 90,10 with --test]",
        ),
    ] = None
    test: Annotated[str | None, typer.Option(metavar="FILE", help="Test ratings of your own.")] = None
    validation: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Validation ratings, to go with --test. [default: a tenth of training]"),
    ] = None
    target: Target = None

    def options(self) -> SplitOptions:
        return SplitOptions(
            method=self.split_method,
            fractions=self.fractions,
            test=self.test,
            validation=self.validation,
            target=joined_target(self.target),
        )
