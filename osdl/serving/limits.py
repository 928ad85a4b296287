"""How much one request may ask of a worker."""

from dataclasses import dataclass

from osdl.core.checks import number, whole_number
from osdl.core.errors import OsdlError

MOST_ROWS = 1_000_000  # of a request, and of its answer
UPLOAD_SECONDS = 30
# After SIGTERM, for the requests that are open.
FINISHING_SECONDS = 30


@dataclass(frozen=True)
class Limits:
    max_body_mb: float = 16
    max_list_length: int = 10_000
    max_waiting: int = 256

    def __post_init__(self) -> None:
        number("--max-body-mb", self.max_body_mb, above=0)
        whole_number("--max-list-length", self.max_list_length, 1)
        whole_number("--max-waiting", self.max_waiting, 1)

    @property
    def body_bytes(self) -> int:
        return int(self.max_body_mb * 1e6)

    def check_lists(self, name: str, length: int, users: int = 1, catalogue: int = MOST_ROWS) -> None:
        """`name` is the parameter that gave the length."""
        whole_number(name, length, 1, self.max_list_length)
        if (rows := users * min(length, catalogue)) > MOST_ROWS:
            raise OsdlError(
                f"The answer would have {rows:,} rows, and the limit is {MOST_ROWS:,}. Ask for fewer users at a time."
            )
