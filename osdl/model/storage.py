"""The model file: a NumPy `.npz` archive of plain arrays, one of which is a JSON header. It holds no pickle."""

import io
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from osdl.compat.predictors import migrated_predictor
from osdl.core.arrays import Arrays, grouped, members
from osdl.core.errors import OsdlError, check_format_version
from osdl.core.ids import Ids
from osdl.core.json_arrays import json_array, json_value
from osdl.core.rows import Rows
from osdl.core.version import __version__
from osdl.features.table import FeatureTable
from osdl.model.backlog import Backlog
from osdl.model.compact import compacted, expanded
from osdl.model.feedback import Feedback
from osdl.model.refreshing import with_backlog
from osdl.model.state import State
from osdl.ranking.ranker import Ranker
from osdl.ranking.sparse import check_rows, items_rise, repeated
from osdl.ratings.predictors.base import predictor_of_kind
from osdl.ratings.settings import CorrectionGrid

# Format 2 added the ranker, the held-out pairs and the hints. Format 3 added times, events, facts, signals and the
# backlog.
FORMAT_VERSION = 3
MODEL_FILE = "model.npz"
_ID_LISTS = ("items", "users", "held_out_items", "held_out_users")
_FACTS = {"item_facts": "items", "user_facts": "users"}


def write_state(state: State, stream: BinaryIO, *, compact: bool = False) -> None:
    whole, state = state, state.without_backlog()
    header, arrays = state.predictor.to_parts() if state.predictor else ({}, {})
    if compact:
        arrays = compacted(arrays)
    header |= {
        "format_version": FORMAT_VERSION,
        "osdl_version": __version__,
        "predictor": state.predictor and state.predictor.kind,
        "feedback": asdict(state.feedback),
        "grid": state.grid.to_dict(),
        "scale": state.scale,
        "hints": state.hints,
    }
    if state.ranker:
        header["ranker"], ranker_arrays = state.ranker.to_parts()
        arrays |= grouped("ranker", ranker_arrays)
    for name in _FACTS:
        if facts := getattr(state, name):
            header[name], own = facts.to_parts()
            arrays |= grouped(name, own)
    if backlog := whole.backlog:
        header["has_backlog"] = True
        new = {name: getattr(whole, name).texts[len(getattr(state, name)) :].tolist() for name in ("users", "items")}
        arrays |= grouped("backlog", {"new_ids": json_array(new), "users": backlog.users, **backlog.rows.to_arrays()})
    arrays |= grouped("held_out", {"starts": state.held_out.starts, "items": state.held_out.items})
    texts = {"header": header, **{name: list(getattr(state, name).texts) for name in _ID_LISTS}}
    stored: dict[str, Any] = {name: json_array(value) for name, value in texts.items()}
    np.savez(stream, **(stored | arrays | grouped("ratings", state.ratings.to_arrays())))


def state_to_bytes(state: State) -> bytes:
    stream = io.BytesIO()
    write_state(state, stream)
    return stream.getvalue()


def _build(header: dict[str, Any], arrays: Arrays) -> State:
    header, arrays = migrated_predictor(header, arrays)
    ids: dict[str, Any] = {name: Ids(json_value(arrays[name])) for name in _ID_LISTS if name in arrays}
    held_out, ranker = members("held_out", arrays), header.get("ranker")
    kind = header.get("predictor", "rating")
    later: dict[str, Any] = {"feedback": Feedback(**header["feedback"])} if "feedback" in header else {}
    for name in _FACTS.keys() & header.keys():
        later[name] = FeatureTable.from_parts(header[name], members(name, arrays), len(ids[_FACTS[name]]))
    state = State(
        predictor=kind and predictor_of_kind(kind).from_parts(header, arrays),
        grid=CorrectionGrid.from_dict(header["grid"]),
        scale=(header["scale"][0], header["scale"][1]) if header["scale"] else None,
        ratings=Rows(**members("ratings", arrays)),
        ranker=Ranker.from_parts(ranker, members("ranker", arrays), len(ids["items"])) if ranker else None,
        held_out=Rows(**held_out, values=np.zeros(len(held_out["items"]), np.float32)) if held_out else Rows.empty(),
        hints=dict(header.get("hints", {})),
        **(ids | later),
    )
    _check_shapes(state)
    state = state.with_linked_facts()
    return _with_stored_backlog(state, members("backlog", arrays)) if header.get("has_backlog") else state


def _with_stored_backlog(state: State, arrays: Arrays) -> State:
    new, places = json_value(arrays.pop("new_ids")), arrays.pop("users")
    users, items = Ids([*state.users.texts, *new["users"]]), Ids([*state.items.texts, *new["items"]])
    _check_entries(rows := Rows(**arrays), len(items), state.feedback)
    check_rows(repeated(places, 1), len(users))
    if (places.dtype, places.shape) != (np.int32, (len(rows),)) or np.any(np.diff(places) <= 0) or not rows.size:
        raise ValueError("its backlog does not fit its users")
    return with_backlog(state, Backlog(places, rows), users, items)


def _check_entries(rows: Rows, items: int, feedback: Feedback) -> None:
    check_rows(rows, items)
    fits = (
        feedback.has_order == (rows.times is not None)
        and (rows.times is None or (rows.times.dtype, rows.times.shape) == (np.float64, rows.items.shape))
        and items_rise(feedback.pairs(rows))
    )
    if not fits:
        raise ValueError("its arrays do not fit together")


def _check_shapes(state: State) -> None:
    """The kernels trust their indices, so a file must not be able to send them astray."""
    items, users = len(state.items), len(state.users)
    _check_entries(state.ratings, items, state.feedback)
    check_rows(state.held_out, items + len(state.held_out_items))
    fits = (
        (len(state.predictor.baseline.item_counts) == items if state.predictor else state.ranker is not None)
        and state.feedback.is_events == (state.predictor is None)
        and len(state.ratings) == users
        and len(state.held_out) <= users + len(state.held_out_users)
    )
    if not fits:
        raise ValueError("its arrays do not fit together")


def read_state(source: Path | bytes) -> State:
    name = "The stored model" if isinstance(source, bytes) else str(source)
    with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                header = json_value(archive["header"])
                check_format_version(name, header["format_version"], FORMAT_VERSION)
                return _build(header, expanded(dict(archive)))
        except OsdlError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
        ):
            raise OsdlError(
                f"{name} is not an osdl model, or is damaged. "
                "Give a file that `save` or a sweep wrote, or copy it again."
            ) from None


def model_file(path: Path) -> Path:
    """The file itself, or the one in a run's or an MLflow model's folder."""
    for candidate in (path, path / MODEL_FILE, path / "data" / MODEL_FILE):
        if candidate.is_file():
            return candidate
    raise OsdlError(f"There is no model at {path}. Give a saved model's file, or a URI such as models:/NAME@best.")
