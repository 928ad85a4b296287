"""The model file: a NumPy `.npz` archive of plain arrays, one of which is a JSON header. It holds no pickle."""

import io
import zipfile
import zlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from osdl.compat.model_files import migrated
from osdl.core.arrays import Arrays, grouped, members
from osdl.core.errors import OsdlError, check_format_version
from osdl.core.histories import DETAILS, Histories
from osdl.core.json_arrays import json_array, json_value
from osdl.core.stored_ids import ids_from_arrays, ids_to_arrays
from osdl.core.stored_rows import check_rows, stored_rows
from osdl.core.version import __version__
from osdl.features.table import FeatureTable
from osdl.model.archives import mapped_arrays, write_archive
from osdl.model.compact import compacted, expanded
from osdl.model.schema import Schema
from osdl.model.state import Parameters, State
from osdl.model.store import GUESTS, Backlog, HeldOut, HistoryStore
from osdl.model.updates.recording import with_backlog
from osdl.ranking.data import FeatureTables
from osdl.ranking.feedback import Feedback
from osdl.ranking.live.activity import Activity
from osdl.ranking.ranker import Ranker
from osdl.ranking.sparse import items_rise, repeated
from osdl.ratings.predictors.base import predictor_of_kind
from osdl.ratings.settings import CorrectionGrid

FORMAT_VERSION = 4
MODEL_FILE = "model.npz"


def write_state(state: State, stream: BinaryIO, *, compact: bool = False) -> None:
    parameters, store = state.parameters, state.store
    header, arrays = parameters.predictor.to_parts() if parameters.predictor else ({}, {})
    if compact:
        arrays = compacted(arrays)
    header |= {
        "format_version": FORMAT_VERSION,
        "osdl_version": __version__,
        "catalogue": parameters.catalogue,
        "predictor": parameters.predictor and parameters.predictor.kind,
        "feedback": asdict(parameters.feedback),
        "grid": parameters.grid.to_dict(),
        "scale": parameters.scale,
        "hints": state.schema.to_dict(),
    }
    if state.rules:
        header["rules"] = state.rules
    features = parameters.features
    for name, part in {"ranker": parameters.ranker, "item_facts": features.items, "user_facts": features.users}.items():
        if part:
            header[name], own = part.to_parts()
            arrays |= grouped(name, own)
    if state.activity:
        header["activity"], own = state.activity.to_parts()
        arrays |= grouped("activity", own)
    if store.backlog:
        header["has_backlog"] = True
        arrays |= grouped("backlog", {"users": store.backlog.users, **store.backlog.rows.to_arrays()})
    arrays |= {} if store.guests is None else grouped("guests", store.guests.to_arrays())
    held_out = store.held_out
    ids = {
        "users": store.users,
        "items": store.items,
        "held_out_users": held_out.users,
        "held_out_items": held_out.items,
    }
    for name, each in ids.items():
        arrays |= ids_to_arrays(name, each)
    arrays |= grouped("held_out", {"starts": held_out.pairs.starts, "items": held_out.pairs.items})
    write_archive(stream, {"header": json_array(header), **arrays, **grouped("ratings", store.learned.to_arrays())})


def state_to_bytes(state: State) -> bytes:
    stream = io.BytesIO()
    write_state(state, stream)
    return stream.getvalue()


def state_from_parts(header: dict[str, Any], arrays: Arrays, *, mapped: bool = False, checked: bool = False) -> State:
    """Of a file of any format. Raises ValueError if they do not fit together, as the kernels trust their indices."""
    header, arrays = migrated(header, arrays)
    users, items = (ids_from_arrays(name, arrays, in_place=mapped) for name in ("users", "items"))
    feedback, catalogue = Feedback(**header["feedback"]), header["catalogue"]
    schema = Schema(**header["hints"])
    stored = members("ratings", arrays)
    learned = Histories(**stored) if checked else _histories(stored, catalogue, feedback, schema)
    parameters = _parameters(header, arrays, feedback, len(learned))
    held_out = _held_out(arrays, mapped)
    store = HistoryStore(
        users=users, items=items, learned=learned, held_out=held_out, are_ratings=not feedback.is_events
    )
    if guests := members("guests", arrays):
        store = replace(store, guests=(row := _histories(guests, catalogue, feedback, schema)))
        _require(len(row) == 1 and row.sessions is not None and row.details.keys() == learned.details.keys())
    state = State(parameters, store, schema, rules=dict(header.get("rules", {})))
    if "activity" in header:
        state = replace(
            state, activity=Activity.from_parts(header["activity"], members("activity", arrays), len(items))
        )
    learned_sizes = len(learned), catalogue
    if not header.get("has_backlog"):
        _require(learned_sizes == (len(users), len(items)))
        return state
    waiting = members("backlog", arrays)
    owners, rows = waiting.pop("users"), _histories(waiting, len(items), feedback, schema)
    check_rows(repeated(owners[(owners != GUESTS) | (store.guests is None)], 1), len(users))
    _require((owners.dtype, owners.shape) == (np.int32, (len(rows),)) and np.all(np.diff(owners) > 0) and rows.size)
    _require(len(learned) <= len(users) and catalogue <= len(items) and rows.details.keys() == learned.details.keys())
    return with_backlog(state, Backlog(owners, rows))


def _require(fits: Any) -> None:
    if not fits:
        raise ValueError("its arrays do not fit together")


def _parameters(header: dict[str, Any], arrays: Arrays, feedback: Feedback, user_count: int) -> Parameters:
    catalogue, kind = header["catalogue"], header["predictor"]

    def part(name: str, of_type: Any, size: int) -> Any:
        return of_type.from_parts(header[name], members(name, arrays), size) if header.get(name) else None

    parameters = Parameters(
        feedback=feedback,
        predictor=kind and predictor_of_kind(kind).from_parts(header, arrays),
        ranker=part("ranker", Ranker, catalogue),
        grid=CorrectionGrid.from_dict(header["grid"]),
        scale=(header["scale"][0], header["scale"][1]) if header["scale"] else None,
        features=FeatureTables(
            part("item_facts", FeatureTable, catalogue), part("user_facts", FeatureTable, user_count)
        ),
    )
    _require(feedback.is_events == (kind is None) and (kind or parameters.ranker) and parameters.catalogue == catalogue)
    return parameters.with_linked_features()


def _histories(arrays: Arrays, catalogue: int, feedback: Feedback, schema: Schema) -> Histories:
    check_rows(rows := Histories(**arrays), catalogue)
    _require(not rows.row_details and feedback.has_order == (rows.times is not None))
    _require(all((each.dtype, len(each)) == (DETAILS[name], rows.size) for name, each in rows.details.items()))
    _require((rows.kinds is None) == (rows.hides is None))
    _require(rows.kinds is None or np.all((rows.kinds >= -1) & (rows.kinds < len(schema.kinds))))
    _require(all(items_rise(feedback.pairs(block.without_times())) for block in rows.blocks()))
    return rows


def _held_out(arrays: Arrays, mapped: bool) -> HeldOut:
    users, items = (ids_from_arrays(f"held_out_{name}", arrays, in_place=mapped) for name in ("users", "items"))
    pairs = members("held_out", arrays) | {"values": np.zeros(len(arrays["held_out.items"]), np.float32)}
    return HeldOut(users, items, stored_rows(pairs, len(items), len(users)))


def read_state(source: Path | bytes, *, mapped: bool = False, checked: bool = False) -> State:
    """A file that is `mapped` must not be written to while the model is in use.

    `checked` says that this very file has been read before, which spares the passes over all of it.
    """
    name = "The stored model" if isinstance(source, bytes) else str(source)
    with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                # NumPy would act on an array's damaged header before it reached the checksum, if it ever did.
                if archive.zip is None or (not checked and archive.zip.testzip()):
                    raise zipfile.BadZipFile
                header = json_value(archive["header"])
                check_format_version(name, header["format_version"], FORMAT_VERSION)
                arrays = mapped_arrays(stream, archive) if mapped else dict(archive)
                return state_from_parts(header, expanded(arrays), mapped=mapped, checked=checked)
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
