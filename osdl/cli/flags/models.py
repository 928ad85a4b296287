"""What the commands that use a trained model share: where it is, the users' ratings, and where the table goes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from osdl.cli.flags.common import JsonOption, TrackingOption, WorkspaceOption
from osdl.cli.flags.groups import Command, with_flag_groups
from osdl.cli.flags.reading import with_read_options
from osdl.cli.output.messages import say
from osdl.cli.output.tables import write_table
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

    from osdl.model.estimator import OSDL

History = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Ratings or events to start from, as for new users.")
]
Repeats = Annotated[
    bool | None,
    typer.Option(
        "--repeats/--no-repeats",
        help="Whether a list may hold items that the user has had. [default: as the model was fitted]",
        show_default=False,
    ),
]
Titles = Annotated[Path | None, typer.Option(metavar="FILE", help="A table of items and their titles.")]


@dataclass(frozen=True)
class Store:
    """The flags that say where MLflow is, from which models are loaded."""

    workspace: WorkspaceOption = None
    tracking_uri: TrackingOption = None

    def open(self, model: str) -> "OSDL":
        """The model as it was saved."""
        from osdl.loading import load

        return load(model, tracking_uri=self.tracking_uri, workspace=self.workspace)

    def load(self, model: str, options: ReadOptions | None = None) -> "OSDL":
        """The model, set up to answer a command: its ids are text, and it is `widened` for its history."""
        loaded = self.open(model).set_params(id_type="text")
        return loaded if options is None else widened(loaded, options)


def widened(model: "OSDL", options: ReadOptions) -> "OSDL":
    """The model, changed to take the ratings of a wider `--scale`, or the kinds of event in `--event-weights`."""
    if (state := model.state_).feedback.is_events:
        if kinds := options.event_weights:
            known = state.schema.event_weights or dict.fromkeys(state.schema.kinds, 1.0)
            schema = replace(state.schema, event_weights=known | kinds)
            vars(model).update(vars(model.from_state(replace(state, schema=schema))))
        return model
    low, high = model.scale or model.scale_
    if options.scale and (options.scale[0] < low or options.scale[1] > high):
        model.set_params(scale=(min(low, options.scale[0]), max(high, options.scale[1])))
    return model


@dataclass(frozen=True)
class Output:
    """The flags that say where a table goes, and in which form."""

    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .parquet file. [default: CSV on standard output]")
    ] = None
    as_json: JsonOption = False

    def write(self, batches: Iterable["pd.DataFrame"], json_key: str) -> None:
        write_table(batches, self.out, json_key if self.as_json else None)


def say_how_features_were_read(model: "OSDL", roles: Iterable[str]) -> None:
    for role in roles:
        table = model.facts_[model.facts_["of"] == role].drop(columns="of")
        say(f"Features of {role}s, whose kinds --{role}-kinds can change:\n{table.to_string(index=False)}")


def model_command(command: Command) -> Command:
    return with_read_options(with_flag_groups(Store, Output)(command))


def read_history(path: Path | None, options: ReadOptions, model: "OSDL") -> "pd.DataFrame | None":
    from osdl.evaluation.files import read_for

    return None if path is None else read_for(model, path, options)


def titled(
    frames: Iterable["pd.DataFrame"], titles: Path | None, options: ReadOptions, model: "OSDL"
) -> Iterable["pd.DataFrame"]:
    """The frames, with a column of titles if a file of them is given."""
    from osdl.evaluation.titles import ItemTitles

    if titles is None:
        return frames
    known = ItemTitles.from_file(titles, options, model)

    def with_titles() -> Iterator["pd.DataFrame"]:
        listed: set[str] = set()
        for frame in frames:
            listed.update(frame["item"].unique())
            yield frame.assign(title=known.of_items(frame["item"]))
        known.check_listed(listed.intersection(model.state_.items.texts))

    return with_titles()
