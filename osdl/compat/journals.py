"""Sweeps that an earlier release began."""

from collections.abc import Mapping
from typing import Any

_AUTO_AXES = dict.fromkeys(("kappa", "rho", "centering", "ridge", "passes"), "auto")
_PRESETS_OF_FORMAT_1: dict[str, dict[str, Any]] = {
    "quick": {"structures": [{"toroid": {"side": 10, "radius": [3, 4]}}, {"tree": {"levels": [4, 5]}}], **_AUTO_AXES},
    "best": {
        "structures": [{"toroid": {"side": 10, "radius": [3, 4]}}, {"tree": {"levels": [5]}}],
        "correction": {"scheme": ["S1", "S2", "S1_0", "S2_0", "learned"]},
        **_AUTO_AXES,
    },
}
_BEST_ON_A_LOG = {
    "search": {"adaptive": 40},
    "ranker": {
        "ease_items": "auto",
        "shortlist": [100, 200],
        "hidden": [64, 128],
        "evenness": {"linear": [0, 0.8]},
        "top_focus": {"linear": [0, 0.4]},
        "weight_decay": {"log": [0.25, 4]},
        "signals": {"ease": {"log": [0.25, 2]}},
    },
}


def earlier_preset(name: str, plan: Mapping[str, Any]) -> dict[str, Any] | None:
    """The spec that the preset `name` stood for in the release that wrote `plan`, if it has changed since."""
    if plan.get("edition") is None:  # format 1
        return _PRESETS_OF_FORMAT_1.get(name)
    return _BEST_ON_A_LOG if name == "best" and "ranker.hidden" in plan["identity"] else None
