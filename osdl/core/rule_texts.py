"""The rules for lists as text, which is how flags and a server's parameters carry them."""

import json
import re
from collections.abc import Iterable
from typing import Any

from osdl.core.checks import warn
from osdl.core.errors import OsdlError

# Spaces are stripped afterwards. A pattern in which two parts can match the same space takes cubic time.
_CONDITION = re.compile(r"([^=<>!]*+)(>=|<=|=)(.*)", re.DOTALL)
_BOUNDS = {">=": "min", "<=": "max"}


def _json_object(text: str) -> dict[str, Any] | None:
    try:
        return json.loads(text) if text.lstrip().startswith("{") else None
    except (ValueError, RecursionError) as error:
        raise OsdlError(f"{text[:80]!r} is not valid JSON ({error}). Put each name in double quotes.") from None


def _condition(text: str) -> dict[str, Any]:
    match = _CONDITION.fullmatch(text)
    name, sign, value = map(str.strip, match.groups()) if match else ("", "", "")
    if not (name and value) or value[0] in "=<>" or "\n" in value:
        raise OsdlError(
            f"where cannot be {text[:80]!r}. Write COLUMN=VALUE, COLUMN>=NUMBER or COLUMN<=NUMBER, or JSON."
        )
    return {name: {_BOUNDS[sign]: value} if sign in _BOUNDS else [each.strip() for each in value.split(",")]}


def parsed_where(texts: Iterable[str]) -> dict[str, Any]:
    """`recommend`'s `where`, from JSON objects, or from conditions such as genres=Comedy,Drama and year>=1990."""
    where: dict[str, Any] = {}
    for text in texts:
        if (given := _json_object(text)) is None:
            given = _condition(text)
        for name, rule in given.items():
            held = where.get(name)
            if isinstance(held, list) and isinstance(rule, list):
                held += rule
            elif isinstance(held, dict) and isinstance(rule, dict) and held.keys().isdisjoint(rule):
                held |= rule
            elif name in where:
                raise OsdlError(f"where has two rules for {name!r} that do not go together. Give values, or one range.")
            else:
                where[name] = rule
    return where


def parsed_at_most(texts: Iterable[str]) -> dict[str, Any]:
    """`recommend`'s `at_most`, from JSON objects, or from caps such as brand=2,genres=3."""
    caps: dict[str, Any] = {}
    for text in texts:
        if (given := _json_object(text)) is None:
            for cap in text.split(","):
                name, _, most = map(str.strip, cap.rpartition("="))
                if not (name and most.isdecimal() and len(most) <= 9):
                    raise OsdlError(f"at_most cannot be {text[:80]!r}. Write COLUMN=NUMBER, as in brand=2, or JSON.")
                _set_cap(caps, name, int(most))
        else:
            for name, cap in given.items():
                _set_cap(caps, name, cap)
    return caps


def _set_cap(caps: dict[str, Any], name: str, most: Any) -> None:
    if caps.get(name, most) != most:
        warn(f"at_most has more than one cap for {name[:60]!r}. Only the last was used.")
    caps[name] = most
