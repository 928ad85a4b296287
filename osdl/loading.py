"""`osdl.load`: a model from a file or from MLflow."""

import os
import tempfile
from pathlib import Path

from osdl.model.estimator import OSDL
from osdl.model.storage import model_file, read_state


def is_model_uri(source: object) -> bool:
    return isinstance(source, str) and source.startswith(("models:/", "runs:/", "mlflow-artifacts:/", "file:/"))


def load(
    source: str | os.PathLike[str],
    *,
    tracking_uri: str | None = None,
    workspace: str | os.PathLike[str] | None = None,
) -> OSDL:
    """Open a saved or a registered model.

    A URI is looked up at `tracking_uri`, in `workspace`, at MLflow's own tracking URI if that is set, or else in
    the default workspace.

    Args:
        source: A model file, an MLflow model's folder, `models:/NAME@best`, `models:/NAME/3` or
            `runs:/ID/model.npz`.
        tracking_uri: The address of an MLflow server, or the URI of its database.
        workspace: The folder in which a sweep ran.

    Returns:
        The fitted `OSDL`.

    Raises:
        OsdlError: The model cannot be had. If the registry has no such name, the error is also a `LookupError`.
    """
    if not is_model_uri(source):
        return OSDL.from_state(read_state(model_file(Path(source).expanduser())))
    from osdl.tracking.registry import download

    with tempfile.TemporaryDirectory(prefix="osdl-model-") as folder:
        return OSDL.from_state(read_state(model_file(download(str(source), Path(folder), tracking_uri, workspace))))
