"""A model as a folder in MLflow's format, which loads where osdl is not installed."""

import hashlib
import json
import re
import shutil
import tempfile
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.tables.feedback import EVENTS
from osdl.model.estimator import OSDL
from osdl.model.storage import MODEL_FILE
from osdl.tracking import model_loader
from osdl.tracking.pyfunc import PARAMETERS, default_parameters, input_columns

# What loading and predicting import. osdl itself travels with the model, as it is on no package index.
REQUIREMENTS = ("mlflow", "numba", "numpy", "pandas", "scipy", "threadpoolctl")


def signature(header: dict[str, Any] | None = None) -> Any:
    """Of the model whose file has this header."""
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, ParamSchema, ParamSpec, Schema

    hints, feedback = (header or {}).get("hints", {}), (header or {}).get("feedback", {})
    own = hints.get("columns", {}) | hints.get("named", {})
    names = input_columns(hints, feedback.get("kind") == EVENTS)
    # Any type, because an id may come as a number or as text, and a rating as a whole number.
    columns = [ColSpec(AnyType(), name, required=name == "user" == own.get("user", "user")) for name in names]
    parameters = [
        ParamSpec(name, PARAMETERS[name][0], default, (-1,) if isinstance(default, list) else None)
        for name, default in default_parameters(feedback.get("repeats", False)).items()
    ]
    return ModelSignature(Schema(columns), Schema([ColSpec("double")]), ParamSchema(parameters))


def save_pyfunc(model: OSDL | Path, folder: Path) -> None:
    """Write the folder, from a model or from its file, of which only the header and the ids are then read."""
    import mlflow.pyfunc

    with tempfile.TemporaryDirectory(prefix="osdl-pyfunc-") as scratch:
        file = Path(scratch, MODEL_FILE)
        if isinstance(model, Path):
            file.symlink_to(model.resolve())
        else:
            model.save(file)
        code = _pack_source(Path(scratch))
        with np.load(file, allow_pickle=False) as archive:
            header, users, items = (json.loads(archive[name].tobytes()) for name in ("header", "users", "items"))
        rows = pd.DataFrame({"user": users[0] if users else "new", "item": items[:3]}, dtype=object)
        mlflow.pyfunc.save_model(
            str(folder),
            loader_module=code.name,
            data_path=str(file),
            code_paths=[str(code)],
            signature=signature(header),
            input_example=rows if header.get("predictor", True) else (rows, {"top_n": 3}),
            pip_requirements=[f"{name}=={version(name)}" for name in REQUIREMENTS],
        )


def _pack_source(parent: Path) -> Path:
    """A package of two files, in place of hundreds that would each be a request to the artifact store.

    It is named after its source, and the imports within it are changed to match.
    """
    package = Path(__file__).parents[1]
    sources = {path.relative_to(package).as_posix(): path.read_bytes() for path in sorted(package.glob("*/**/*.py"))}
    folder = parent / f"osdl_{hashlib.sha256(b''.join(sources.values())).hexdigest()[:12]}"
    parts = "|".join(sorted({name.partition("/")[0] for name in sources}))
    own_name = re.compile(rf"\bosdl(?=\.(?:{parts})\b)".encode())
    folder.mkdir()
    shutil.copyfile(model_loader.__file__, folder / "__init__.py")
    with zipfile.ZipFile(folder / model_loader.ARCHIVE, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, source in sources.items():
            archive.writestr(name, own_name.sub(folder.name.encode(), source))
    return folder
