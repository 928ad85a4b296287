"""The `ranker` key of a spec: the values to try for each of the ranker's settings."""

from collections.abc import Callable
from functools import partial
from typing import Any

from osdl.core.checks import choice, number, whole_number
from osdl.core.errors import OsdlError
from osdl.sweep.ranker_trial import SIGNAL
from osdl.sweep.spec.search import range_of
from osdl.sweep.spec.text import AUTO, is_auto, listed, mapping, parse_number, parse_numbers, parse_switch

# What `auto` tries for each setting, as multiples of its default for the data.
AUTO_FACTORS: dict[str, tuple[float, ...]] = {"ease_items": (1, 2), "evenness": (1, 0), "top_focus": (1, 3)}
OTHER_FACTORS = (0.5, 1, 2)
_NUMBERS: dict[str, Callable[[str, Any], float]] = {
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
Check = Callable[[str, Any], Any]


def _checks() -> tuple[dict[str, Check], dict[str, Check]]:
    """How to read each setting that is a number, and each of the others."""
    # Only a spec that names settings of the ranker waits for these to load.
    from osdl.ranking.signals.registry import signal_settings
    from osdl.ranking.users import WEIGHTINGS

    def positive_numbers(name: str, value: Any) -> tuple[float, ...]:
        return tuple(number(name, each, above=0) for each in parse_numbers(value, name))

    def weightings(name: str, value: Any) -> tuple[str, ...]:
        return tuple(dict.fromkeys(choice(name, each, list(WEIGHTINGS)) for each in listed(value, name)))

    # The signals' settings come first, so that trials which share their signals run one after another.
    owned = signal_settings().values()
    sizes: dict[str, Check] = {
        x.name: partial(whole_number, low=x.bounds[0], high=x.bounds[1]) for x in owned if x.bounds
    }
    lists: dict[str, Check] = {x.name: positive_numbers for x in owned if not x.bounds}
    return sizes | _NUMBERS, lists | {"fadings": weightings, "sampled": parse_switch}


def parse_axis(name: str, value: Any, check: Callable[[str, Any], float]) -> Any:
    """A number's range, `auto`, or its values."""
    if isinstance(value, dict):
        return range_of(name, value, partial(check, name))
    if is_auto(value, name):
        return AUTO
    in_list = isinstance(value, list)
    return tuple(dict.fromkeys(check(name, parse_number(each, name, in_list=in_list)) for each in listed(value, name)))


def _others(name: str, value: Any, check: Check) -> tuple[Any, ...]:
    """A setting that is itself a list is given as that list, or as a list of such lists."""
    if isinstance(value, dict):
        raise OsdlError(f"{name} is not a number, so it cannot have a range. List its values in brackets.")
    entries = listed(value, name)
    is_one = name != "sampled" and not any(isinstance(each, list | tuple) for each in entries)
    return tuple(dict.fromkeys(check(name, each) for each in ([entries] if is_one else entries)))


def parse_ranker(value: Any) -> dict[str, Any]:
    """By the names of `RankerTrial`. With `auto`, the settings that were found to matter most."""
    if not isinstance(value, dict) and is_auto(value, "ranker"):
        return dict.fromkeys(AUTO_FACTORS, AUTO)
    from osdl.ranking.signals.registry import SIGNALS

    numbers, others = _checks()
    given = mapping(value, "ranker", [*numbers, *others, "signals"])
    weights = mapping(given.get("signals"), "signals", SIGNALS)
    return {
        **{name: parse_axis(name, given[name], check) for name, check in numbers.items() if name in given},
        **{name: _others(name, given[name], check) for name, check in others.items() if name in given},
        **{SIGNAL + name: parse_axis(SIGNAL + name, x, partial(number, at_least=0)) for name, x in weights.items()},
    }
