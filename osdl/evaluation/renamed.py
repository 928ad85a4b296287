"""Columns of a model's training log that a later file has under other names. The reader would pass over them."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.system.s3 import is_s3
from osdl.core.tables.column_names import LIKELY_NAMES, key
from osdl.core.tables.columns import PAIR
from osdl.core.tables.feedback import CONTEXT
from osdl.core.tables.scale import ReadWarning
from osdl.data.readers.formats.containers import File
from osdl.data.readers.layouts.log import LogLayout
from osdl.data.readers.options import ReadOptions, column_option
from osdl.data.readers.report import Report
from osdl.data.readers.sources.given import files_at, several
from osdl.data.readers.sources.selection import layouts_in
from osdl.data.shards import is_shard_folder
from osdl.event_store.locations import is_database
from osdl.model.inputs.renamed import renamed_columns
from osdl.model.schema import Schema


def files_of_first(source: Any) -> list[File]:
    """The first source's files, to look into before it is read. Shards need no look, and a pipe allows none."""
    first = several(source)[0]
    path = os.path.expanduser(first)
    exists = is_s3(first) or os.path.isfile(path) or os.path.isdir(path)
    return files_at(first) if exists and not (is_shard_folder(first) or is_database(first)) else []


def _missing(schema: Schema, options: ReadOptions, found: Mapping[str, Any]) -> dict[str, str]:
    """The model's name for each of its columns that was neither found nor named."""
    names = {role: schema.names[role].removeprefix(CONTEXT) for role in schema.columns if role not in PAIR}
    settled = {*found, *options.named_columns}
    settled |= {role for role in names if getattr(options, f"{role}_column", None) or CONTEXT + names[role] in settled}
    return {role: name for role, name in names.items() if role not in settled}


def _unused_columns(layout: LogLayout) -> pd.DataFrame:
    """The columns that the reader would pass over, as numbers where all cells are numbers."""
    outline = layout.outline
    columns = {CONTEXT + outline.label(each): each for each in layout.unused_columns if each not in outline.hidden}
    batches = replace(layout, columns=layout.columns | columns).batches(Report()) if columns else ()
    tables = [batch.select(list(columns)) for batch in batches]
    frame = pa.concat_tables(tables).to_pandas() if tables else pd.DataFrame()
    for name in frame:
        with suppress(ValueError, TypeError):
            frame[name] = pd.to_numeric(frame[name])
    return frame.rename(columns=lambda name: name.removeprefix(CONTEXT))


def renamed_in(source: Any, options: ReadOptions, schema: Schema) -> dict[str, str] | None:
    """By role, the columns of the first table that plainly stand for the model's. None if it cannot be looked into."""
    if not (files := files_of_first(source)):
        return None
    if not _missing(schema, options, {}):
        return {}
    layout = next(layouts_in(files, options, False, Report()), None)
    if not (isinstance(layout, LogLayout) and (missing := _missing(schema, options, layout.columns))):
        return {}
    kinds = [*schema.kinds, *schema.event_weights]
    return renamed_columns(_unused_columns(layout), layout.outline.table.name, missing, kinds)


def check_unread_columns(sources: Sequence[Mapping[str, Any]], options: ReadOptions, schema: Schema) -> None:
    """Refuse a table whose kinds or weights seem to have been passed over, and warn of other missing columns."""
    for source in sources:
        unused, missing = source["unused_columns"], _missing(schema, options, source["columns"])
        for role, known in missing.items() if unused else ():
            fault = f"{source['name']} was read without the model's column {known!r}"
            advice = f"give that file by itself, with --{column_option(role)}"
            if role in LIKELY_NAMES:
                for label in unused:
                    if key(label) == key(known) or LIKELY_NAMES[role].fullmatch(key(label)):
                        raise OsdlError(f"{fault}, which {label!r} seems to be. To settle it, {advice}.")
            warn(f"{fault}. If it is one of {', '.join(unused[:8])}, {advice}.", ReadWarning)
