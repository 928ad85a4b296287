"""The rules for lists as text, which is how flags and a server's parameters carry them."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from osdl.core.checks import warn
from osdl.core.errors import OsdlError

# Spaces are stripped afterwards. A pattern in which two parts can match the same space takes cubic time.
_CONDITION = re.compile(r"([^=<>!]*+)(>=|<=|=)(.*)", re.DOTALL)
_BOUNDS = {">=": "min", "<=": "max"}


def _json_object(text: str) -> dict[str, Any] | None:
    return _json_value(text) if text.lstrip().startswith("{") else None


def _json_value(text: str) -> Any:
    try:
        return json.loads(text)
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


def _named_numbers(texts: Iterable[str], argument: str, form: str) -> Iterator[tuple[str, Any]]:
    """The entries of JSON objects, or of texts such as a=1,b=2. `argument` and its right `form` are for messages."""
    for text in texts:
        if (given := _json_object(text)) is not None:
            yield from given.items()
            continue
        for entry in text.split(","):
            name, _, number = map(str.strip, entry.rpartition("="))
            if not (name and number.isdecimal() and len(number) <= 9):
                raise OsdlError(f"{argument} cannot be {text[:80]!r}. Write {form}, or JSON.")
            yield name, int(number)


def parsed_at_most(texts: Iterable[str]) -> dict[str, Any]:
    """`recommend`'s `at_most`, from JSON objects, or from caps such as brand=2,genres=3."""
    caps: dict[str, Any] = {}
    for name, most in _named_numbers(texts, "at_most", "COLUMN=NUMBER, as in brand=2"):
        if caps.get(name, most) != most:
            warn(f"at_most has more than one cap for {name[:60]!r}. Only the last was used.")
        caps[name] = most
    return caps


def parsed_pins(texts: Iterable[str]) -> dict[str, Any]:
    """`recommend`'s `pin`, from JSON objects, or from pins such as 55=1,12=3."""
    pins: dict[str, Any] = {}
    for item, rank in _named_numbers(texts, "pin", "ITEM=RANK, as in 55=1"):
        if pins.setdefault(item, rank) != rank:
            raise OsdlError(f"pin has two ranks for {item[:60]!r}. Give it one.")
    return pins


def parsed_boosts(texts: Iterable[str]) -> list[Any]:
    """`recommend`'s `boost`, from JSON objects or lists of them, or from a condition and a factor: brand=Acme:2."""
    boosts: list[Any] = []
    for text in texts:
        if text.lstrip().startswith(("{", "[")):
            given = _json_value(text)
            boosts += given if isinstance(given, list) else [given]
            continue
        condition, _, factor = text.rpartition(":")
        try:
            boosts.append({"where": _condition(condition), "by": float(factor)})
        except (OsdlError, ValueError):
            raise OsdlError(
                f"boost cannot be {text[:80]!r}. Write CONDITION:FACTOR, as in brand=Acme:2 or price<=5:1.5, or JSON."
            ) from None
    return boosts
