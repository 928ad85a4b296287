"""Opening a model wherever it is: on this machine, in S3 or in MLflow."""

import os
import tempfile
from pathlib import Path

from osdl.core.errors import OsdlError
from osdl.core.system.files import url_scheme
from osdl.model.estimator import OSDL
from osdl.model.storage import model_file, read_state

SCHEMES = ("models", "runs", "mlflow-artifacts", "file", "s3")


def open_model(
    source: str | os.PathLike[str],
    tracking_uri: str | None,
    workspace: str | os.PathLike[str] | None,
    mapped: bool = False,
) -> OSDL:
    path = Path(source).expanduser()
    scheme = url_scheme(source)
    if scheme is None or (scheme not in SCHEMES and path.exists()):
        return OSDL.from_state(read_state(model_file(path), mapped=mapped))
    if scheme not in SCHEMES:
        raise OsdlError(
            f"A model cannot be loaded from a URL that starts with {scheme}:. "
            "Give a local path, s3://BUCKET/FILE, or a URI such as models:/NAME@best."
        )
    from osdl.tracking.registry import download

    with tempfile.TemporaryDirectory(prefix="osdl-model-") as folder:
        file = model_file(download(os.fspath(source), Path(folder), tracking_uri, workspace))
        try:
            return OSDL.from_state(read_state(file, mapped=mapped))
        except OsdlError as error:
            if not file.is_relative_to(folder):
                raise
            raise OsdlError(str(error).replace(str(file), os.fspath(source))) from None  # the copy is about to go
