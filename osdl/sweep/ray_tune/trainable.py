"""The Ray actor that runs segments."""

import os
from typing import Any

from ray import tune
from threadpoolctl import threadpool_limits

from osdl.evaluation.dataset import Splits
from osdl.model.settings import CorrectionGrid
from osdl.sweep.worker.segments import SegmentRunner


class Payload:
    """Carries a dictionary in a config or a result. Tune keeps those for good, so it is emptied after use."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def take(self) -> Any:
        content, self.content = self.content, None
        return content

    def __deepcopy__(self, memo: dict[int, Any]) -> "Payload":
        return self

    def __repr__(self) -> str:
        return "payload"


class OsdlTrainable(tune.Trainable):
    """The ratings are read in place from the object store, and the actor is reused from segment to segment."""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        return tune.PlacementGroupFactory([{"CPU": 1}])

    def setup(self, config: dict[str, Any], splits: Splits, grid: CorrectionGrid, seed: int) -> None:
        os.environ["OSDL_NUM_THREADS"] = "1"
        threadpool_limits(1)
        self.runner = SegmentRunner(splits, grid, seed)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True

    def step(self) -> dict[str, Any]:
        return {"done": True, "outcome": Payload(self.runner.run(self.config["segment"].take()))}
