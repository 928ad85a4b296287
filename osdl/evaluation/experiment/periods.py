"""Finding the A/B tests in a store. A test is a period with one share, and one version in each arm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from sqlalchemy import BigInteger, cast, func, literal_column, select

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError
from osdl.event_store import tables
from osdl.event_store.store import EventStore

# Workers do not all change models at one moment, so a version that was served this lately starts no new test.
_CHANGEOVER_SECONDS = 60


@dataclass
class AbTest:
    """One test. `start` and `last` are the times of its first and last lists, and `versions` has each arm's."""

    number: int
    share: float
    start: float
    last: float
    versions: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Period:
    """The lists to judge: those of `tests`, which have one share, from `start` and before `end`."""

    tests: list[AbTest]
    start: float
    end: float

    @property
    def share(self) -> float:
        return self.tests[0].share


def ab_tests(store: EventStore) -> list[AbTest]:
    """The store's tests, in order. A pause, in which lists have no arm, ends none, as users keep their arms."""
    tests: list[AbTest] = []
    last_served: dict[tuple[str, str, float], float] = {}
    for arm, version, share, first, last in _served_by_minute(store):
        is_new = first > last_served.get((arm, version, share), -math.inf) + _CHANGEOVER_SECONDS
        last_served[arm, version, share] = last
        test = tests[-1] if tests else None
        # Where both arms change at once, the second to do so has had no other version in the new test.
        has_other = bool(test and test.versions.get(arm, version) != version)
        if test is None or (is_new and (share != test.share or has_other)):
            tests.append(test := AbTest(len(tests) + 1, share, first, last))
            going_on = {key: time for key, time in last_served.items() if time >= first and key[2] == share}
            test.versions = {key[0]: key[1] for key in going_on} | {arm: version}
            if len(tests) > 1:
                tests[-2].last = min(tests[-2].last, first)
        if share == test.share:
            test.versions.setdefault(arm, version)
            test.last = max(test.last, last)
    return tests


def _served_by_minute(store: EventStore) -> Sequence[Any]:
    """For each arm, version, share and minute, the times of the first and the last list."""
    lists = tables.lists.c
    served, first = (lists.arm, lists.version, lists.share), func.min(lists.time)
    query = select(*served, first, func.max(lists.time)).where(lists.arm.is_not(None), lists.share.is_not(None))
    minute = cast(lists.time / literal_column("60.0"), BigInteger)
    return store.rows(query.group_by(*served, minute).order_by(first, *served))


def chosen_period(tests: list[AbTest], number: Any, since: float | None, until: float | None) -> Period:
    """The period of the test with this number. With none, that of all tests `since` a time, or else of the latest."""
    low, high = -math.inf if since is None else since, math.inf if until is None else until
    asked = tests if number is None else [tests[whole_number("test", number, 1, len(tests)) - 1]]
    if not (chosen := [test for test in asked if test.last >= low and test.start < high]):
        which = "The store's tests" if number is None else f"Test {number}"
        raise OsdlError(
            f"No list of a test lies in that period. {which} ran from {time_label(asked[0].start)} to "
            f"{time_label(asked[-1].last)} UTC, so change since (--since) or until (--until)."
        )
    chosen = chosen[-1:] if since is None else chosen
    if other := next((test for test in reversed(chosen) if test.share != chosen[-1].share), None):
        raise OsdlError(
            f"The share was {other.share:g} in test {other.number} and {chosen[-1].share:g} in the next, so some users "
            "changed arms, and the two cannot be added up. Choose one with test (--test), or a later since (--since)."
        )
    following = tests[chosen[-1].number :]
    return Period(chosen, max(chosen[0].start, low), min(following[0].start if following else math.inf, high))


def time_label(seconds: float) -> str:
    return pd.Timestamp(seconds, unit="s").strftime("%Y-%m-%d %H:%M:%S")
