"""The settings of a trial that looks for the best lists."""

import json
from types import SimpleNamespace
from typing import Any, Self

from osdl.ranking.settings import RankerSettings

SIGNAL = "signals."


class RankerTrial(SimpleNamespace):
    """A ranker's settings and a seed, each under a name of its own. A signal's weight is `signals.NAME`."""

    @classmethod
    def of(cls, settings: RankerSettings, seed: int) -> Self:
        values = settings.to_dict()
        weights = {SIGNAL + name: weight for name, weight in values.pop("signals").items()}
        return cls(**values, **weights, seed=seed)

    @property
    def ranker(self) -> RankerSettings:
        own = {name: value for name, value in vars(self).items() if name != "seed" and not name.startswith(SIGNAL)}
        weights = {name.removeprefix(SIGNAL): value for name, value in vars(self).items() if name.startswith(SIGNAL)}
        return RankerSettings.from_dict(own | {"signals": weights})

    @property
    def params(self) -> dict[str, Any]:
        """As MLflow and Tune show them. The features follow from the signals."""
        return {name: as_param(value) for name, value in vars(self).items() if name != "features"}

    def to_dict(self) -> dict[str, Any]:
        return {"ranker": self.ranker.to_dict(), "seed": self.seed}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls.of(RankerSettings.from_dict(stored["ranker"]), stored["seed"])

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(json.dumps(self.to_dict(), sort_keys=True))


def as_param(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, tuple) else value
