"""What the head writes down about itself when it starts, for those who log in to it later."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath

from osdl.core.errors import OsdlError, check_format_version

FORMAT_VERSION = 1
# Relative to the home folder on the head.
RECORD_PATH = PurePosixPath(".osdl/head.json")


@dataclass(frozen=True)
class HeadRecord:
    folder: str
    python: str
    jobs_port: int
    mlflow_port: int
    code: dict[str, str]

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1)

    @classmethod
    def from_json(cls, text: str) -> "HeadRecord":
        what = f"The head's ~/{RECORD_PATH}"
        try:
            fields = {**json.loads(text)}
            check_format_version(what, fields.pop("format_version", None), FORMAT_VERSION)
            return cls(**fields)
        except (json.JSONDecodeError, TypeError):
            raise OsdlError(f"{what} is damaged. Run `ray up` again.") from None

    def outdated_modules(self) -> list[str]:
        """The modules of this process's osdl that the head lacks, or has in another version."""
        return [name for name, digest in code_digests().items() if self.code.get(name) != digest]


def code_digests() -> dict[str, str]:
    package = Path(__file__).parents[1]
    return {
        path.relative_to(package.parent).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()[:16]
        for path in sorted(package.rglob("*.py"))
    }
