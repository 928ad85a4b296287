"""The model file: a NumPy `.npz` archive of plain arrays, one of which is a JSON header. It holds no pickle."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.errors import OsdlError, check_format_version
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.core.version import __version__
from osdl.model.predictors.base import predictor_of_kind
from osdl.model.settings import CorrectionGrid
from osdl.model.state import State

FORMAT_VERSION = 1
MODEL_FILE = "model.npz"


def _json_array(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def write_state(state: State, stream: BinaryIO) -> None:
    header, arrays = state.predictor.to_parts()
    header |= {
        "format_version": FORMAT_VERSION,
        "osdl_version": __version__,
        "predictor": state.predictor.kind,
        "grid": state.grid.to_dict(),
        "scale": state.scale,
    }
    texts = {"header": header, "items": list(state.items.texts), "users": list(state.users.texts)}
    stored: dict[str, Any] = {name: _json_array(value) for name, value in texts.items()}
    np.savez(stream, **(stored | arrays | grouped("ratings", vars(state.ratings))))


def state_to_bytes(state: State) -> bytes:
    stream = io.BytesIO()
    write_state(state, stream)
    return stream.getvalue()


def _build(header: dict[str, Any], arrays: Arrays) -> State:
    items, users = (Ids(json.loads(arrays[name].tobytes())) for name in ("items", "users"))
    state = State(
        predictor=predictor_of_kind(header.get("predictor", "rating")).from_parts(header, arrays),
        grid=CorrectionGrid.from_dict(header["grid"]),
        scale=(header["scale"][0], header["scale"][1]) if header["scale"] else None,
        items=items,
        users=users,
        ratings=Rows(**members("ratings", arrays)),
    )
    _check_shapes(state)
    return state


def _check_shapes(state: State) -> None:
    """The kernels trust their indices, so a file must not be able to send them astray."""
    ratings, items = state.ratings, len(state.items)
    fits = (
        len(state.predictor.baseline.item_counts) == items
        and len(ratings) == len(state.users)
        and ratings.starts[0] == 0
        and ratings.starts[-1] == ratings.size == len(ratings.values)
        and np.all(ratings.counts >= 0)
        and np.all((ratings.items >= 0) & (ratings.items < items))
    )
    if not fits:
        raise ValueError("its arrays do not fit together")


def read_state(source: Path | bytes) -> State:
    name = "The stored model" if isinstance(source, bytes) else str(source)
    with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                check_format_version(name, header["format_version"], FORMAT_VERSION)
                return _build(header, dict(archive))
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
