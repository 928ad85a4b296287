"""Every signal, under the name that model files and specs give it. A signal comes after those that it needs."""

from pkgutil import resolve_name

from osdl.ranking.settings import Setting
from osdl.ranking.signals.base import Signal

SIGNALS = {
    "ease": "ease:Ease",
    "walk": "walk:Walk",
    "popularity": "popularity:Popularity",
    "predicted_rating": "predicted_rating:PredictedRating",
    "transitions": "transitions:Transitions",
    "dictionary": "svd:Svd",
    "sequence_dictionary": "transition_svd:TransitionSvd",
    "sequence": "sequence:Sequence",
    "trend": "trend:Trend",
    "repeats": "repeats:Repeats",
    "funnel": "funnel:Funnel",
    "target_walk": "target_walk:TargetWalk",
    "baskets": "baskets:Baskets",
    "context": "context:Context",
    "content": "content:Content",
    "content_dictionary": "content_svd:ContentSvd",
    "profile": "profile:Profile",
}


def signal_type(name: str) -> type[Signal]:
    return resolve_name(f"{__package__}.{SIGNALS[name]}")


def signal_settings() -> dict[str, Setting]:
    """The settings of all signals, by name."""
    return {setting.name: setting for name in SIGNALS for setting in signal_type(name).settings}


def settings_behind(name: str) -> set[str]:
    """The names of the settings that a signal's fit depends on: its own, and those of the signals that it needs."""
    signal = signal_type(name)
    return {setting.name for setting in signal.settings}.union(*map(settings_behind, signal.needs))
