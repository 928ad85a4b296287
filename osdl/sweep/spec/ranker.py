"""The `ranker` key of a spec: the values to try for each of the ranker's settings."""

from collections.abc import Callable
from functools import partial
from typing import Any

from osdl.core.checks import choice, number, whole_number
from osdl.core.errors import OsdlError
from osdl.ranking.registry import SIGNALS
from osdl.sweep.ranker_trial import SIGNAL
from osdl.sweep.spec.search import range_of
from osdl.sweep.spec.text import AUTO, is_auto, listed, mapping, parse_number, parse_numbers, parse_switch

# The keys of `histories.FADINGS`, which is not imported, so that reading a spec does not load pandas.
FADINGS = ("slow", "fast", "last", "hours", "rare", "strength")
# What `auto` tries for each setting, as multiples of its default for the data.
AUTO_FACTORS: dict[str, tuple[float, ...]] = {"ease_items": (1, 2), "evenness": (1, 0), "top_focus": (1, 3)}
OTHER_FACTORS = (0.5, 1, 2)
_NUMBERS: dict[str, Callable[[str, Any], float]] = {
    # Those that make the signals come first, so that trials which share their signals run one after another.
    "ease_items": partial(whole_number, low=1, high=20_000),
    "atoms": partial(whole_number, low=8, high=2048),
    "neighbours": partial(whole_number, low=1, high=5000),
    "reach": partial(whole_number, low=1, high=200),
    "shortlist": partial(whole_number, low=10, high=5000),
    "examples": partial(whole_number, low=1),
    "chosen_items": partial(whole_number, low=1),
    "ridge": partial(number, above=0),
    "evenness": partial(number, at_least=0, below=10),
    "top_focus": partial(number, at_least=0, below=2),
    "hidden": partial(whole_number, low=1, high=2048),
    "networks": partial(whole_number, low=1, high=64),
    "steps": partial(whole_number, low=1),
    "rate": partial(number, above=0, below=1),
    "weight_decay": partial(number, at_least=0),
}
_OTHERS: dict[str, Callable[[str, Any], Any]] = {
    "half_lives": lambda name, value: tuple(number(name, each, above=0) for each in parse_numbers(value, name)),
    "fadings": lambda name, value: tuple(dict.fromkeys(choice(name, each, FADINGS) for each in listed(value, name))),
    "sampled": parse_switch,
}


def _numbers(name: str, value: Any, check: Callable[[str, Any], float]) -> Any:
    if isinstance(value, dict):
        return range_of(name, value, partial(check, name))
    if is_auto(value, name):
        return AUTO
    in_list = isinstance(value, list)
    return tuple(dict.fromkeys(check(name, parse_number(each, name, in_list=in_list)) for each in listed(value, name)))


def _others(name: str, value: Any) -> tuple[Any, ...]:
    """A setting that is itself a list is given as that list, or as a list of such lists."""
    if isinstance(value, dict):
        raise OsdlError(f"{name} is not a number, so it cannot have a range. List its values in brackets.")
    entries = listed(value, name)
    is_one = name != "sampled" and not any(isinstance(each, list | tuple) for each in entries)
    return tuple(dict.fromkeys(_OTHERS[name](name, each) for each in ([entries] if is_one else entries)))


def parse_ranker(value: Any) -> dict[str, Any]:
    """By the names of `RankerTrial`. With `auto`, the settings that were found to matter most."""
    if not isinstance(value, dict) and is_auto(value, "ranker"):
        return dict.fromkeys(AUTO_FACTORS, AUTO)
    given = mapping(value, "ranker", [*_NUMBERS, *_OTHERS, "signals"])
    weights = mapping(given.get("signals"), "signals", SIGNALS)
    return {
        **{name: _numbers(name, given[name], check) for name, check in _NUMBERS.items() if name in given},
        **{name: _others(name, given[name]) for name in _OTHERS if name in given},
        **{SIGNAL + name: _numbers(SIGNAL + name, each, partial(number, at_least=0)) for name, each in weights.items()},
    }
