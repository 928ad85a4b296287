"""A sweep's folder in the workspace: all that is needed to go on after any stop."""

import json
import shutil
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from osdl.core.errors import OsdlError, check_format_version
from osdl.core.system.files import is_whole_archive, write_atomically
from osdl.model.storage import read_state, state_to_bytes
from osdl.sweep.trial import TRAINED, WAITING, Record, TrialSettings, settings_from_dict

# Format 2 added generations, extensions and the trials' artifacts, and does without large checkpoints.
FORMAT_VERSION = 2


def is_whole(path: Path) -> bool:
    """Of a model or a text. After a power cut, a file that was not synced may be empty, cut short or partly zeros."""
    if path.suffix == ".npz":
        return is_whole_archive(path)
    return path.is_file() and (text := path.read_bytes()).endswith((b"\n", b"}")) and b"\0" not in text


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder, self.files = folder, folder / "trials"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock with the process, however that ends."""
        self.files.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / "lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise OsdlError(
                f"The sweep '{self.folder.name}' is already running in another process. "
                "Wait for it, stop it, or give this one another --name."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def read(self, name: str) -> dict[str, Any] | None:
        """`plan.json` or `result.json`."""
        path = self.folder / f"{name}.json"
        if not path.exists():
            return None
        try:
            content = dict(json.loads(path.read_bytes()))
        except (TypeError, ValueError):
            raise OsdlError(f"{path} is damaged. Delete it, and run the same command again.") from None
        check_format_version(str(path), content.pop("format_version", None), FORMAT_VERSION)
        return content

    def write(self, name: str, content: dict[str, Any]) -> None:
        write_atomically(self.folder / f"{name}.json", json.dumps({"format_version": FORMAT_VERSION, **content}))

    def generations(self) -> list[list[TrialSettings]]:
        """The trials proposed so far."""
        plan = self.read("plan") or {}
        stored = [plan.get("trials"), *plan.get("later_generations", [])]
        return [[settings_from_dict(each) for each in generation] for generation in stored if generation]

    def save_generations(self, generations: list[list[TrialSettings]], **changes: Any) -> None:
        first, *later = ([settings.to_dict() for settings in generation] for generation in generations)
        self.write("plan", {**(self.read("plan") or {}), **changes, "trials": first, "later_generations": later})

    def records(self, logged: Container[str] = ()) -> dict[str, Record]:
        """A trial whose files did not survive is left out, and so is trained again, unless MLflow holds it."""
        records = {}
        for path in self.files.glob("*.json"):
            try:
                record = Record(**json.loads(path.read_bytes()))
            except (TypeError, ValueError):
                continue
            if record.error or (record.state != WAITING and record.key in logged) or self._restore_files(record):
                records[record.key] = record
        return records

    def has_record(self, key: str) -> bool:
        return (self.files / f"{key}.json").exists()

    def has_files(self, record: Record) -> bool:
        has_table = not record.correction or is_whole(self.files / record.table_file)
        return has_table and is_whole(self.files / record.artifact_file)

    def _restore_files(self, record: Record) -> bool:
        """Format 1 kept only the checkpoint, from which the artifact can be made."""
        if not self.has_files(record):
            with suppress(OsdlError, FileNotFoundError):
                state = read_state(self.files / record.checkpoint_file)
                self.put(record.artifact_file, state_to_bytes(state.for_prediction_only()))
        return self.has_files(record)

    def put(self, name: str, content: bytes | str) -> None:
        write_atomically(self.files / name, content, sync=False)

    def save(self, record: Record) -> None:
        """After a segment, whose files are already here. One that failed wrote none, and keeps the last rung's."""
        before = replace(record, legs=record.legs - 1)
        if record.error and self.has_files(before):
            for old, new in zip(before.files, record.files, strict=True):
                with suppress(FileNotFoundError):
                    (self.files / old).replace(self.files / new)
        self.save_record(record)
        if before.legs:
            self.drop_files(before)

    def save_record(self, record: Record) -> None:
        self.put(f"{record.key}.json", json.dumps(vars(record)))
        if record.state not in (WAITING, TRAINED):
            (self.files / record.checkpoint_file).unlink(missing_ok=True)

    def drop_files(self, record: Record) -> None:
        for name in record.files:
            (self.files / name).unlink(missing_ok=True)

    def tune_folders(self) -> list[Path]:
        """One for each Tune experiment that the sweep has begun, in order."""
        return sorted((self.folder / "tune").glob("[0-9]" * 3))

    def new_tune_folder(self) -> Path:
        return self.folder / "tune" / f"{max((int(each.name) for each in self.tune_folders()), default=0) + 1:03}"

    def drop_trials(self) -> None:
        """Once MLflow holds everything."""
        shutil.rmtree(self.files, ignore_errors=True)
