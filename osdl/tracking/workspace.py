"""The workspace: a folder with MLflow's database and artifacts, ingested data, and each sweep's journal."""

import json
import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from filelock import FileLock

from osdl.core.errors import OsdlError, check_format_version
from osdl.core.system.files import local_path, write_atomically

FORMAT_VERSION = 1
DEFAULT_FOLDER = "osdl-workspace"
# Where MLflow keeps absolute paths.
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


class NoDatabaseError(OsdlError):
    """The workspace has no MLflow database yet."""


class Workspace:
    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.root = local_path(folder or os.environ.get("OSDL_WORKSPACE") or DEFAULT_FOLDER, "The workspace").resolve()
        self.database, self.artifacts = self.root / "mlflow.db", self.root / "artifacts"
        self.data, self.sweeps = self.root / "data", self.root / "sweeps"
        self._marker = self.root / "workspace.json"

    @property
    def tracking_uri(self) -> str:
        return f"sqlite:///{self.database}"

    def lock(self) -> FileLock:
        """Held briefly, while something that all sweeps share is set up."""
        return FileLock(self.root / ".lock")

    def create(self) -> "Workspace":
        if odd := set("?%#") & set(str(self.root)):
            raise OsdlError(
                f"MLflow cannot open a database under {self.root}, whose path has '{odd.pop()}'. "
                "Choose another --workspace."
            )
        if self.root.is_file():
            raise OsdlError(f"The workspace {self.root} is a file. Give a folder with --workspace.")
        self.root.mkdir(parents=True, exist_ok=True)
        if not self._marker.exists():
            self._mark()
        return self.open()

    def open(self) -> "Workspace":
        """Check the format, and correct the database's paths if the folder has been moved or copied."""
        if before := self.moved_from():
            with self.lock():
                self._relocate(before)
                self._mark()
        return self

    def moved_from(self) -> str | None:
        """The URI under which the database knows the artifacts, if they are not there. This writes nothing."""
        if not self._marker.exists():
            return None
        try:
            marker = json.loads(self._marker.read_bytes())
            check_format_version(f"The workspace {self.root}", marker["format_version"], FORMAT_VERSION)
            before = marker["artifacts"]
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise OsdlError(f"{self._marker} is damaged. Delete it, and run the same command again.") from None
        return None if before == self.artifacts.as_uri() else before

    def located(self, uri: str) -> str:
        """Where this process finds an artifact that the database names, though the folder is at another path."""
        before = self.moved_from()
        return self.artifacts.as_uri() + uri.removeprefix(before) if before and uri.startswith(f"{before}/") else uri

    def _mark(self) -> None:
        write_atomically(
            self._marker, json.dumps({"format_version": FORMAT_VERSION, "artifacts": self.artifacts.as_uri()})
        )

    def _relocate(self, before: str) -> None:
        if not self.database.exists():
            return
        with closing(sqlite3.connect(self.database, timeout=30)) as connection, connection:
            for table, column in _PATH_COLUMNS:
                connection.execute(
                    f"UPDATE {table} SET {column} = :now || substr({column}, length(:before) + 1) "
                    f"WHERE substr({column}, 1, length(:before)) = :before",
                    {"before": before + "/", "now": self.artifacts.as_uri() + "/"},
                )


def chosen_tracking_uri(tracking_uri: str | None, workspace: str | os.PathLike[str] | None) -> str | None:
    """The given URI, or MLflow's own setting if no workspace is given. None leaves it to the workspace."""
    return tracking_uri or (None if workspace else _mlflow_setting())


def find_store(tracking_uri: str | None, workspace: str | os.PathLike[str] | None) -> tuple[str, Workspace | None]:
    """The URI of MLflow's store, and the workspace if it is a file in one. This writes nothing.

    It is the given URI, the given workspace, MLflow's own setting, or the default workspace.
    """
    chosen = chosen_tracking_uri(tracking_uri, workspace)
    if chosen and not chosen.startswith("sqlite:///"):
        return chosen, None
    database = Path(chosen.removeprefix("sqlite:///")) if chosen else Workspace(workspace).database
    if not database.is_file():
        raise NoDatabaseError(
            f"There is no MLflow database at {database}. Run `osdl sweep` or `osdl promote` first, or say where it is "
            "with --workspace or --tracking-uri."
        )
    home = Workspace(database.parent)
    return chosen or home.tracking_uri, home


def existing_tracking_uri(tracking_uri: str | None, workspace: str | os.PathLike[str] | None) -> str:
    """The URI that `find_store` gives, once the paths in a workspace that has moved are corrected."""
    uri, home = find_store(tracking_uri, workspace)
    if home:
        home.open()
    return uri


def _mlflow_setting() -> str | None:
    mlflow = sys.modules.get("mlflow")
    if mlflow and mlflow.is_tracking_uri_set():
        return str(mlflow.get_tracking_uri())
    return os.environ.get("MLFLOW_TRACKING_URI")
