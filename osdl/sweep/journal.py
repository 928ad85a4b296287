"""A sweep's folder in the workspace: all that is needed to go on after any stop."""

import json
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from osdl.core.errors import OsdlError, check_format_version
from osdl.core.files import write_atomically
from osdl.model.settings import Settings
from osdl.sweep.trial import TRAINED, WAITING, Outcome, Record

FORMAT_VERSION = 1


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder, self._trials = folder, folder / "trials"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock with the process, however that ends."""
        self._trials.mkdir(parents=True, exist_ok=True)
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

    def generations(self) -> list[list[Settings]]:
        """The trials proposed so far."""
        plan = self.read("plan") or {}
        stored = [plan.get("trials"), *plan.get("later_generations", [])]
        return [[Settings.from_dict(each) for each in generation] for generation in stored if generation]

    def save_generations(self, generations: list[list[Settings]]) -> None:
        first, *later = ([settings.to_dict() for settings in generation] for generation in generations)
        self.write("plan", {**(self.read("plan") or {}), "trials": first, "later_generations": later})

    def _file(self, record: Record, suffix: str) -> Path:
        return self._trials / f"{record.key}.{record.legs}.{suffix}"

    def records(self) -> dict[str, Record]:
        """A trial whose files did not survive is left out, and so is trained again."""
        records = {}
        for path in self._trials.glob("*.json"):
            try:
                record = Record(**json.loads(path.read_bytes()))
            except (TypeError, ValueError):
                continue
            if record.state not in (WAITING, TRAINED) or self.has_files(record):
                records[record.key] = record
        return records

    def has_files(self, record: Record) -> bool:
        return zipfile.is_zipfile(self._file(record, "npz")) and self._file(record, "csv").exists()

    def save(self, outcome: Outcome) -> None:
        """The record is written last, so that it never points at files that are not there."""
        record = outcome.record
        if outcome.model:
            write_atomically(self._file(record, "npz"), outcome.model, sync=False)
            write_atomically(self._file(record, "csv"), outcome.table, sync=False)
        self.save_record(record)
        self.drop_files(Record(record.key, legs=record.legs - 1))

    def save_record(self, record: Record) -> None:
        write_atomically(self._trials / f"{record.key}.json", json.dumps(asdict(record)), sync=False)

    def outcome(self, record: Record) -> Outcome:
        if not self.has_files(record):
            return Outcome(record)
        return Outcome(record, self._file(record, "npz").read_bytes(), self._file(record, "csv").read_text())

    def drop_files(self, record: Record) -> None:
        for suffix in ("npz", "csv"):
            self._file(record, suffix).unlink(missing_ok=True)

    def drop_trials(self) -> None:
        """Once MLflow holds everything."""
        shutil.rmtree(self._trials, ignore_errors=True)
