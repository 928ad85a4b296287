"""The rules that are the same for all users, from a call or stored with a model: checked, and matched to its items."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import number, whole_number
from osdl.core.errors import OsdlError
from osdl.core.ids import Ids, id_text
from osdl.core.rows import Rows, among
from osdl.features.conditions import caps_of, matching_items
from osdl.features.table import FeatureTable
from osdl.ranking.lists.rules import Pins

MOST_RANK = 10**9
# An item's boosts together stay within this factor either way, so that scores stay finite and above 0.
_MOST_BOOST = 1e30
_BOOST_EXAMPLE = '[{"where": {"brand": "Acme"}, "by": 2}]'


@dataclass(frozen=True, kw_only=True)
class ItemRules:
    """Filters, caps, boosts and pins, in terms of item indices. A field is None, or empty, if no rule sets it.

    Attributes:
        passing: the items that meet `where`, in rising order.
        allowed: those of them, or of all items, that are not excluded.
        caps, boosts: as in `Rules`.
        pins: for each pinned item's id, its rank.
    """

    passing: np.ndarray | None = None
    allowed: np.ndarray | None = None
    caps: Rows | None = None
    boosts: np.ndarray | None = None
    pins: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        items: Ids,
        features: FeatureTable | None,
        *,
        where: Any = None,
        exclude: Sequence[str] = (),
        at_most: Any = None,
        boost: Any = None,
        pin: Any = None,
    ) -> "ItemRules":
        passes = matching_items(features, where)
        passing = allowed = None if passes is None or passes.all() else np.flatnonzero(passes).astype(np.int32)
        if exclude:
            is_kept = ~np.isin(np.arange(len(items)), items.find(exclude))
            allowed = _both(passing, np.flatnonzero(is_kept).astype(np.int32))
        caps, boosts = caps_of(features, at_most), _boosts(features, boost)
        return cls(passing=passing, allowed=allowed, caps=caps, boosts=boosts, pins=checked_pins(pin))

    def narrowed_by(self, call: "ItemRules") -> "ItemRules":
        """Both sets of rules at once. Where two pins want one item or one rank, that of `call` wins."""
        caps = call.caps if self.caps is None else self.caps
        boosts = call.boosts if self.boosts is None else self.boosts
        if self.caps is not None and call.caps is not None:
            caps = self.caps.merged(replace(call.caps, items=call.caps.items + self.caps.items.max(initial=-1) + 1))
        if self.boosts is not None and call.boosts is not None:
            boosts = _bounded(self.boosts * call.boosts)
        taken = set(call.pins.values())
        return ItemRules(
            passing=_both(self.passing, call.passing),
            allowed=_both(self.allowed, call.allowed),
            caps=caps,
            boosts=boosts,
            pins={item: rank for item, rank in self.pins.items() if rank not in taken} | call.pins,
        )

    def pins_among(self, items: Ids) -> Pins | None:
        """The pins whose items are in `items`, with their indices there."""
        if not self.pins:
            return None
        indices, firsts = np.unique(items.find(self.pins), return_index=True)
        ranks, is_found = np.array(list(self.pins.values()))[firsts], indices >= 0
        return Pins(indices[is_found], ranks[is_found]) if is_found.any() else None


def _both(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """The items in both. None stands for all items."""
    if first is None or second is None:
        return second if first is None else first
    return first[among(first, second)]


def _bounded(boosts: np.ndarray) -> np.ndarray:
    return boosts.clip(1 / _MOST_BOOST, _MOST_BOOST)


def listed_boosts(boost: Any) -> list[Mapping[str, Any]]:
    """The boosts as a list. One may be given alone."""
    boosts = [] if boost is None or (isinstance(boost, Mapping) and not boost) else boost
    boosts = list(boosts) if isinstance(boosts, list | tuple) else [boosts]
    for each in boosts:
        if not (isinstance(each, Mapping) and each.keys() == {"where", "by"} and each["where"] is not None):
            raise OsdlError(f"Each boost needs just where and by, as in {_BOOST_EXAMPLE}, and one is {each!r:.60}.")
    return boosts


def _boosts(features: FeatureTable | None, boost: Any) -> np.ndarray | None:
    factors: Any = None
    for index, each in enumerate(listed_boosts(boost)):
        by = min(number(f"boost[{index}]['by']", each["by"], above=0), _MOST_BOOST)
        if (passes := matching_items(features, each["where"], f"boost[{index}]['where']")) is None:
            raise OsdlError(f"boost[{index}] has no condition in its where. Give one, as in {_BOOST_EXAMPLE}.")
        factors = _bounded(np.where(passes, by, 1.0) * (1 if factors is None else factors))
    return factors


def checked_pins(pin: Any) -> dict[str, int]:
    """For each item's id as text, its rank."""
    if pin is None:
        return {}
    if not isinstance(pin, Mapping):
        raise OsdlError(f"pin must map item ids to ranks, as in {{55: 1}}, not be {pin!r:.60}.")
    pins = {id_text(item): whole_number(f"pin[{item!r:.60}]", rank, 1, MOST_RANK) for item, rank in pin.items()}
    holders: dict[int, str] = {}
    for item, rank in pins.items():
        if holders.setdefault(rank, item) != item:
            raise OsdlError(f"pin gives rank {rank} to both {holders[rank]!r:.60} and {item!r:.60}. Give each its own.")
    return pins


def passes_without_features(where: Mapping[str, Any] | None) -> bool:
    """Whether an item that has no features meets a checked `where`. It meets only the test `not`."""
    return all(
        isinstance(condition, Mapping) and all(str(test).strip().lower() == "not" for test in condition)
        for condition in (where or {}).values()
    )


def as_json(rule: Any) -> Any:
    """A checked rule in the types that JSON has, with the same meaning."""
    if isinstance(rule, Mapping):
        return {str(key): as_json(each) for key, each in rule.items()}
    if pd.api.types.is_list_like(rule):
        return [as_json(each) for each in rule]
    if isinstance(rule, datetime):
        return (rule.astimezone(UTC).replace(tzinfo=None) if rule.tzinfo else rule).isoformat()
    if isinstance(rule, np.ndarray):
        return as_json(rule[()])
    if isinstance(rule, np.floating):
        return float(str(rule))  # so that a float32's 4.99 stays 4.99
    if isinstance(rule, np.integer | np.bool_):
        return rule.item()
    return rule if rule is None or isinstance(rule, bool | int | float) else id_text(rule)
