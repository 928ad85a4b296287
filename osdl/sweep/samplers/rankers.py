"""From a spec to its trials, where those are rankers. A setting that the spec leaves out is as in `osdl.fit`."""

from itertools import product
from math import ceil
from typing import Any

from osdl.core.errors import OsdlError
from osdl.evaluation.list_dataset import ListSplits
from osdl.ranking.signals.registry import settings_behind, signal_settings
from osdl.ranking.users import KIND
from osdl.sweep.ranker_trial import SIGNAL, RankerTrial
from osdl.sweep.spec import AUTO, Spec
from osdl.sweep.spec.ranker import AUTO_FACTORS, OTHER_FACTORS


def default_trial(splits: ListSplits, seed: int) -> RankerTrial:
    return RankerTrial.of(splits.whole_fit(seed).default_settings, seed)


def _has_effect(name: str, defaults: dict[str, Any]) -> bool:
    """Whether this data's ranker reads the setting. If not, another value would only repeat a trial."""
    if name == "chosen_items":  # plain ratings have only one split
        return bool(defaults["fadings"])
    in_use = (each.removeprefix(SIGNAL) for each in defaults if each.startswith(SIGNAL))
    return name not in signal_settings() or any(name in settings_behind(each) for each in in_use)


def _values(name: str, given: Any, defaults: dict[str, Any]) -> list[Any]:
    if name not in defaults:
        signals = ", ".join(each.removeprefix(SIGNAL) for each in defaults if each.startswith(SIGNAL))
        raise OsdlError(f"The spec sets {name}, but this data has no such signal. Its signals are {signals}.")
    if name == "fadings" and not defaults[name]:
        raise OsdlError(
            "The spec sets fadings, which ratings have only with features or a split by time. Leave it out."
        )
    if not _has_effect(name, defaults):
        return [defaults[name]]
    if name == "fadings":  # a spec cannot name the weightings that keep kinds of event apart, so they always stay
        return [(*each, *(x for x in defaults[name] if x.startswith(KIND))) for each in given]
    if given != AUTO:
        return list(given)
    usual = defaults[name]
    values = (round(usual * factor, 12) for factor in AUTO_FACTORS.get(name, OTHER_FACTORS))  # 0.3, not 0.30…04
    return list(dict.fromkeys(map(ceil if isinstance(usual, int) else float, values)))


def expand_rankers(spec: Spec, splits: ListSplits) -> list[RankerTrial]:
    defaults = vars(default_trial(splits, spec.seed))
    axes = {name: _values(name, given, defaults) for name, given in (spec.ranker or {}).items()}
    if (spec.ranker or {}).get("ease_items") == AUTO and len(splits.train.items) <= defaults["ease_items"]:
        del axes["ease_items"]  # EASE covers them all already
    return [RankerTrial(**defaults | dict(zip(axes, each, strict=True))) for each in product(*axes.values())]
