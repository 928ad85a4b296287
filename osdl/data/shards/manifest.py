"""The record of what a shard folder holds. A folder is complete once it has one."""

import json
import re
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from osdl.core.errors import OsdlError, check_format_version
from osdl.core.tables.feedback import RATINGS
from osdl.data.splitting.options import SplitOptions

FORMAT_VERSION = 4
_ADDED_IN = {"timed": 2, "splitting": 2, "unseen": 2, "feedback": 3, "extra_columns": 4}
MANIFEST_FILE = "_manifest.json"  # Parquet readers pass over names that start with "_"
SHARD_FILE = re.compile(r"shard-\d{5}-[0-9a-f]{8}\.parquet")
FEATURES_FILE = re.compile(r"_(item|user)s-[0-9a-f]{8}\.parquet")
# Present while a folder is filled file by file. It is no Parquet file, so other readers stop at it too.
UNFINISHED_FILE = "INGEST-UNFINISHED"


@dataclass(frozen=True)
class Shard:
    file: str
    rows: int
    sha256: str


@dataclass(frozen=True)
class FeatureFile(Shard):
    kinds: dict[str, str]  # those that the user gave


def is_data_file(name: str) -> bool:
    return bool(SHARD_FILE.fullmatch(name) or FEATURES_FILE.fullmatch(name))


@dataclass(frozen=True)
class Manifest:
    format_version: int
    name: str
    synthetic: bool
    fingerprint: str
    seed: int
    users: int
    items: int
    ratings: int
    scale: tuple[float, float] | None  # only when the user gave one
    rating_range: tuple[float, float]  # over all three splits, so for display and never for training
    splits: dict[str, int]
    shards: tuple[Shard, ...]
    understood: dict[str, Any] = field(default_factory=dict)
    timed: bool = False  # whether the shards have a column `time`
    splitting: dict[str, Any] = field(default_factory=lambda: SplitOptions().to_dict())
    # Test ratings whose `user`, `item` or `either` has no training rating. Format 1 did not count them.
    unseen: dict[str, int] = field(default_factory=dict)
    # Of "events", the shards have `weight` for `rating`, and `ratings` and `rating_range` tell of events and weights.
    feedback: str = RATINGS
    facts: dict[str, FeatureFile] = field(default_factory=dict)  # the features of each "item", "user" or both
    extra_columns: tuple[str, ...] = ()  # of a log: any of event, session, event_id and context.NAME

    @property
    def target(self) -> tuple[str, ...]:
        """The kinds of event that the split was made to predict. It is empty if there is no target."""
        return tuple(self.splitting.get("target", ()))

    @property
    def files(self) -> tuple[Shard, ...]:
        return (*self.shards, *self.facts.values())

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, content: bytes, where: str) -> "Manifest":
        try:
            stored = json.loads(content)
            check_format_version(f"The manifest of {where}", stored.get("format_version"), FORMAT_VERSION)
            stored["facts"] = {role: FeatureFile(**each) for role, each in stored.get("facts", {}).items()}
            absent = [name for name, version in _ADDED_IN.items() if version > stored["format_version"]]
            values = {each.name: stored[each.name] for each in fields(cls) if each.name not in absent}
            values["shards"] = tuple(Shard(**shard) for shard in stored["shards"])
            values["scale"] = tuple(stored["scale"]) if stored["scale"] else None
            values["rating_range"] = tuple(stored["rating_range"])
            values["extra_columns"] = tuple(values.get("extra_columns", ()))
            manifest = cls(**values)
            if not all(SHARD_FILE.fullmatch(shard.file) for shard in manifest.shards):
                raise ValueError("not the name of a shard")
            if not all(FEATURES_FILE.fullmatch(x.file) and x.file[1:5] == role for role, x in manifest.facts.items()):
                raise ValueError("not the name of a table of features")
            if sum(shard.rows for shard in manifest.shards) != manifest.ratings:
                raise ValueError("the shards do not add up")
        except OsdlError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError):
            raise OsdlError(
                f"{MANIFEST_FILE} in {where} is damaged. Run `osdl ingest` again to make the shards anew."
            ) from None
        return manifest
