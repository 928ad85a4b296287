"""How much one request may ask of a worker, and how long a client may keep it waiting."""

from collections.abc import Sequence
from dataclasses import dataclass

from osdl.core.checks import number, whole_number
from osdl.core.errors import OsdlError

MOST_ROWS = 1_000_000  # of a request, and of its answer
MOST_COLUMNS = 10_000
LONGEST_VALUE = 10_000  # in characters, of an id, a cell or a value in a rule
MOST_CONDITIONS, MOST_RULE_VALUES, LONGEST_RULE_TEXT = 100, 10_000, 500_000
# For the event store: the rows of a request, the names in an event's context, and the features in a row.
MOST_STORED_ROWS, MOST_CONTEXT, MOST_FEATURES = 10_000, 20, 1000
DEFAULT_SHARE = 0.1  # of users, that a challenger gets
UPLOAD_SECONDS = 30
# After SIGTERM, for the requests that are open.
FINISHING_SECONDS = 30


@dataclass(frozen=True)
class Limits:
    max_body_mb: float = 16
    max_list_length: int = 10_000
    max_waiting: int = 256
    header_timeout: float = 10
    # Longer than most load balancers keep an idle connection, or one could send on a connection that is being closed.
    keep_alive: float = 75
    session_timeout: float = 1800
    max_session_events: int = 500_000

    def __post_init__(self) -> None:
        number("--max-body-mb", self.max_body_mb, above=0)
        whole_number("--max-list-length", self.max_list_length, 1)
        whole_number("--max-waiting", self.max_waiting, 1)
        number("--header-timeout", self.header_timeout, above=0)
        number("--keep-alive", self.keep_alive, above=0)
        number("--session-timeout", self.session_timeout, above=0)
        whole_number("--max-session-events", self.max_session_events, 1)

    @property
    def body_bytes(self) -> int:
        return int(self.max_body_mb * 1e6)

    @property
    def unpacked_bytes(self) -> int:
        """The limit on the text that a body unpacks to, and on the users' ids that an answer repeats."""
        return 4 * self.body_bytes

    def check_lists(
        self,
        name: str,
        length: int,
        users: Sequence[str] = ("",),
        catalogue: int = MOST_ROWS,
        offset: int | None = None,
    ) -> None:
        """Refuse lists for `users` that are too long, or too large in all. `name` is the parameter of the length."""
        whole_number(name, length, 1, self.max_list_length)
        if offset:  # the items that are skipped are ranked too
            length = whole_number(
                f"{name} plus offset", length + whole_number("offset", offset, 0), 1, self.max_list_length
            )
        length = min(length, catalogue)
        for size, most, unit in (
            (length * len(users), MOST_ROWS, "rows"),
            (length * sum(map(len, users)), self.unpacked_bytes, "characters of users' ids"),
        ):
            if size > most:
                raise OsdlError(
                    f"The answer would have {size:,} {unit}, and the limit is {most:,}. Ask for fewer users at a time."
                )
