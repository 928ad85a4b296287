"""What the commands that use a trained model share: where it is, the users' ratings, and where the table goes."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from osdl.cli.flags import Command, with_flag_groups
from osdl.cli.options import JsonOption, TrackingOption, WorkspaceOption
from osdl.cli.reading import with_read_options
from osdl.cli.tables import write_table
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

    from osdl.model.estimator import OSDL

History = Annotated[Path | None, typer.Option(metavar="FILE", help="Ratings to predict from, as for new users.")]
Titles = Annotated[Path | None, typer.Option(metavar="FILE", help="A table of items and their titles.")]


@dataclass(frozen=True)
class Store:
    workspace: WorkspaceOption = None
    tracking_uri: TrackingOption = None

    def open(self, model: str) -> "OSDL":
        """The model as it was saved."""
        from osdl.loading import load

        return load(model, tracking_uri=self.tracking_uri, workspace=self.workspace)

    def load(self, model: str, options: ReadOptions | None = None) -> "OSDL":
        """The model, set up to answer a command: its ids are text, and `--scale` widens what it takes as history."""
        loaded = self.open(model).set_params(id_type="text")
        return loaded if options is None else widened(loaded, options)


def widened(model: "OSDL", options: ReadOptions) -> "OSDL":
    low, high = model.scale or model.scale_
    if options.scale and (options.scale[0] < low or options.scale[1] > high):
        model.set_params(scale=(min(low, options.scale[0]), max(high, options.scale[1])))
    return model


@dataclass(frozen=True)
class Output:
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .parquet file. [default: CSV on standard output]")
    ] = None
    as_json: JsonOption = False

    def write(self, batches: Iterable["pd.DataFrame"], json_key: str) -> None:
        write_table(batches, self.out, json_key if self.as_json else None)


def model_command(command: Command) -> Command:
    return with_read_options(with_flag_groups(Store, Output)(command))


def read_history(path: Path | None, options: ReadOptions) -> "pd.DataFrame | None":
    from osdl.data.readers import read_ratings

    return None if path is None else read_ratings(path, **vars(options))


def titled(frames: Iterable["pd.DataFrame"], titles: Path | None, options: ReadOptions) -> Iterable["pd.DataFrame"]:
    from osdl.data.readers import read_titles

    if titles is None:
        return frames
    # The other reading flags describe the ratings.
    by_item = read_titles(titles, title_column=options.title_column, encoding=options.encoding)
    return (frame.assign(title=[by_item.get(item, "") for item in frame["item"]]) for frame in frames)
