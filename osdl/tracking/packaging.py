"""A model as a folder in MLflow's format, which loads where osdl is not installed."""

import json
import tempfile
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from osdl.model.estimator import OSDL
from osdl.model.storage import MODEL_FILE
from osdl.tracking.pyfunc import PARAMETERS

# What loading and predicting import. osdl itself travels with the model, as it is on no package index.
REQUIREMENTS = ("mlflow", "numba", "numpy", "pandas", "scipy", "threadpoolctl")
_ARCHIVE = "source.zip"
_UNPACKER = f'''"""The osdl that made this model. Its source is unpacked from {_ARCHIVE}, as Numba needs real files."""


def _unpack():
    import atexit, os, shutil, tempfile

    folder, owner = tempfile.mkdtemp(prefix="osdl-source-"), os.getpid()
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
    shutil.unpack_archive(os.path.join(os.path.dirname(__file__), "{_ARCHIVE}"), folder)
    __path__[:] = [folder]
    with open(os.path.join(folder, "__init__.py"), "rb") as source:
        return compile(source.read(), source.name, "exec")


exec(_unpack())
'''


def signature() -> Any:
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, ParamSchema, ParamSpec, Schema

    # Any type, because an id may come as a number or as text, and a rating as a whole number.
    columns = [ColSpec(AnyType(), name, required=name == "user") for name in ("user", "item", "rating")]
    parameters = [
        ParamSpec(name, kind, default, (-1,) if isinstance(default, list) else None)
        for name, (kind, default) in PARAMETERS.items()
    ]
    return ModelSignature(Schema(columns), Schema([ColSpec("double")]), ParamSchema(parameters))


def save_pyfunc(model: OSDL | Path, folder: Path) -> None:
    """Write the folder, from a model or from its file, which is then not opened."""
    import mlflow.pyfunc

    with tempfile.TemporaryDirectory(prefix="osdl-pyfunc-") as scratch:
        file = Path(scratch, MODEL_FILE)
        if isinstance(model, Path):
            file.symlink_to(model.resolve())
        else:
            model.save(file)
        mlflow.pyfunc.save_model(
            str(folder),
            loader_module="osdl.tracking.pyfunc",
            data_path=str(file),
            code_paths=[str(_pack_source(Path(scratch, "osdl")))],
            signature=signature(),
            input_example=_example(file),
            pip_requirements=[f"{name}=={version(name)}" for name in REQUIREMENTS],
        )


def _example(file: Path) -> pd.DataFrame:
    with np.load(file, allow_pickle=False) as archive:
        users, items = (json.loads(archive[name].tobytes()) for name in ("users", "items"))
    return pd.DataFrame({"user": users[0] if users else "new", "item": items[:3]}, dtype=object)


def _pack_source(folder: Path) -> Path:
    """Two files in place of hundreds, each of which would be a request to the artifact store."""
    package = Path(__file__).parents[1]
    folder.mkdir()
    (folder / "__init__.py").write_text(_UNPACKER)
    with zipfile.ZipFile(folder / _ARCHIVE, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for path in sorted(package.rglob("*.py")):
            archive.writestr(path.relative_to(package).as_posix(), path.read_bytes())
    return folder
