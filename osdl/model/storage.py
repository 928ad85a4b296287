"""The model file: a NumPy `.npz` archive of plain arrays, one of which is a JSON header. It holds no pickle."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from osdl import __version__
from osdl.errors import OsdlError, check_format_version
from osdl.ids import Ids
from osdl.model.baseline import Baseline
from osdl.model.correction import Correction
from osdl.model.dictionary import Dictionary
from osdl.model.intervals import Intervals
from osdl.model.learned import LearnedCorrection
from osdl.model.network import Network
from osdl.model.predictor import Predictor
from osdl.model.rows import Rows
from osdl.model.settings import CorrectionGrid, Settings
from osdl.model.state import State

FORMAT_VERSION = 1


def _json_array(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def write_state(state: State, stream: BinaryIO) -> None:
    predictor, learned = state.predictor, state.predictor.learned
    baseline = vars(predictor.baseline)
    header = {
        "format_version": FORMAT_VERSION,
        "osdl_version": __version__,
        "settings": predictor.dictionary.settings.to_dict(),
        "steps": predictor.dictionary.steps,
        "grid": state.grid.to_dict(),
        "scale": state.scale,
        "correction": asdict(predictor.correction),
        "baseline": {name: value for name, value in baseline.items() if not isinstance(value, np.ndarray)},
        "learned_weight": learned and learned.weight,
    }
    groups: dict[str, dict[Any, np.ndarray]] = {
        "baseline": {name: value for name, value in baseline.items() if isinstance(value, np.ndarray)},
        "statistics": predictor.dictionary.statistics,
        "ratings": vars(state.ratings),
        "intervals": vars(predictor.intervals) if predictor.intervals else {},
        "learned": {"popular": learned.popular, **dict(enumerate(learned.network.parameters))} if learned else {},
    }
    arrays: dict[str, Any] = {
        f"{group}.{name}": array for group, members in groups.items() for name, array in members.items()
    }
    arrays |= {"items": _json_array(list(state.items.texts)), "users": _json_array(list(state.users.texts))}
    np.savez(stream, header=_json_array(header), dictionary=predictor.dictionary.matrix, **arrays)


def state_to_bytes(state: State) -> bytes:
    stream = io.BytesIO()
    write_state(state, stream)
    return stream.getvalue()


def _build(header: dict[str, Any], archive: Any) -> State:
    def group(name: str) -> dict[str, Any]:
        return {key.split(".")[1]: archive[key] for key in archive.files if key.startswith(f"{name}.")}

    settings = Settings.from_dict(header["settings"])
    learned = None
    if arrays := group("learned"):
        network = Network([arrays[str(index)] for index in range(len(arrays) - 1)])
        learned = LearnedCorrection(arrays["popular"], network, header["learned_weight"])
    matrix, intervals = archive["dictionary"], group("intervals")
    predictor = Predictor(
        Baseline(**header["baseline"], **group("baseline")),
        Dictionary(settings, matrix, group("statistics"), header["steps"]),
        Correction(**header["correction"]),
        learned,
        Intervals(**intervals) if intervals else None,
    )
    items, users = (Ids(json.loads(archive[name].tobytes())) for name in ("items", "users"))
    scale = (header["scale"][0], header["scale"][1]) if header["scale"] else None
    state = State(predictor, CorrectionGrid.from_dict(header["grid"]), scale, items, users, Rows(**group("ratings")))
    _check_shapes(state, matrix)
    return state


def _check_shapes(state: State, matrix: np.ndarray) -> None:
    """The kernels trust their indices, so a file must not be able to send them astray."""
    ratings, dictionary, items = state.ratings, state.predictor.dictionary, len(state.items)
    shape = (items, dictionary.settings.structure.atoms)
    per_item = [*dictionary.statistics.values(), state.predictor.baseline.item_counts]
    fits = (
        matrix.shape == shape
        and all(array.shape in (shape, (items,)) for array in per_item)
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
                return _build(header, archive)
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
