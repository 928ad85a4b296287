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


def earlier_preset(name: str, plan: Mapping[str, Any]) -> dict[str, Any] | None:
    """The spec that the preset `name` stood for in the release that wrote `plan`, if it has changed since."""
    is_format_1 = plan.get("edition") is None
    return _PRESETS_OF_FORMAT_1.get(name) if is_format_1 else None
