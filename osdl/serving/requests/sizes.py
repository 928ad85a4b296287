"""Limits on what a request unpacks to. A small body can stand for a large table, and a short rule for much work."""

from typing import Any

from osdl.core.errors import OsdlError
from osdl.serving.limits import LONGEST_VALUE, MOST_CONDITIONS, MOST_ROWS, MOST_RULE_VALUES
from osdl.serving.requests.replies import RefusalError

# Each value of these tests takes a pass over all items, where the values of any other share one.
_TESTS_BY_VALUE = ("all", "contains")


def check_size(size: int, most: int, unit: str) -> None:
    if size > most:
        raise RefusalError(f"The body unpacks to {size:,} {unit}, and the limit is {most:,}. Send it in parts.", 413)


def check_rows(count: int) -> None:
    check_size(count, MOST_ROWS, "rows")


def check_length(name: str, length: int, most: int = LONGEST_VALUE) -> None:
    if length > most:
        raise OsdlError(f"{name} has a text of {length:,} characters, and the limit is {most:,}.")


def check_rule(name: str, rule: Any) -> None:
    """Refuse a rule, given as JSON values, with too many values or conditions. Each key is a condition."""
    conditions, values, parts = 0, 0, [rule]
    while parts:
        part = parts.pop()
        if isinstance(part, str):
            check_length(name, len(part))
        if isinstance(part, list):
            values += len(part)
        elif isinstance(part, dict):
            conditions += len(part)
        else:
            continue
        if conditions > MOST_CONDITIONS or values > MOST_RULE_VALUES:
            raise OsdlError(
                f"{name} is too large. A rule may have {MOST_RULE_VALUES:,} values and {MOST_CONDITIONS} conditions, "
                'and each value of "all" or "contains" is a condition. Name the items with candidates or exclude.'
            )
        parts.extend(part)
        if isinstance(part, dict):
            for key, asked in part.items():
                is_by_value = key.strip().lower() in _TESTS_BY_VALUE and isinstance(asked, list)
                conditions += len(asked) if is_by_value else 0
                parts.append(asked)
