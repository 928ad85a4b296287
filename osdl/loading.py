"""`osdl.load`: a model from a file, from S3 or from MLflow."""

import os

from osdl.core.system.files import url_scheme
from osdl.model.estimator import OSDL
from osdl.tracking.opening import SCHEMES, open_model


def is_model_uri(source: object) -> bool:
    return isinstance(source, str) and url_scheme(source) in SCHEMES


def load(
    source: str | os.PathLike[str],
    *,
    tracking_uri: str | None = None,
    workspace: str | os.PathLike[str] | None = None,
    mmap: bool = False,
) -> OSDL:
    """Open a saved or a registered model.

    An MLflow URI is looked up at `tracking_uri`, in `workspace`, at MLflow's own tracking URI if that is set, or else
    in the default workspace.

    Args:
        source: A model file or an MLflow model's folder, local or at `s3://BUCKET/PATH`; or `models:/NAME@best`,
            `models:/NAME/3` or `runs:/ID/model.npz`.
        tracking_uri: The address of an MLflow server, or the URI of its database.
        workspace: The folder in which a sweep ran.
        mmap: Map the file from disk in place of reading it, so that processes share one copy of a large model. While
            the model is in use, replace the file only by a rename, as `save` does, and never write into it.

    Returns:
        The fitted `OSDL`.

    Raises:
        OsdlError: The model cannot be had. If the registry has no such name, the error is also a `LookupError`.
    """
    return open_model(source, tracking_uri, workspace, mmap)
