"""Import paths of earlier releases, which programs and pickles still name."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module that is gone, the modules that now hold its names. All are relative to `osdl`.
MODULES = {
    "data.manifest": ["data.shards.manifest"],
    "data.partition": ["data.shards.partition"],
    "data.publish": ["data.shards.publish"],
    "data.readers.decoding": ["data.readers.formats.decoding"],
    "data.readers.delimited": ["data.readers.formats.delimited"],
    "data.readers.delimiters": ["data.readers.formats.delimiters"],
    "data.readers.json_records": ["data.readers.formats.json_records"],
    "data.readers.opening": ["data.readers.formats.opening"],
    "data.readers.records": ["data.readers.formats.records"],
    "data.readers.typed": ["data.readers.formats.typed"],
    "data.readers.workbooks": ["data.readers.formats.workbooks"],
    "data.readers.id_cells": ["data.readers.layouts.id_cells"],
    "data.readers.long": [
        "data.readers.layouts.long",
        "data.readers.layouts.long_columns",
        "data.readers.layouts.long_order",
    ],
    "data.readers.outline": ["data.readers.layouts.outline"],
    "data.readers.wide": ["data.readers.layouts.wide"],
    "data.readers.wide_guess": ["data.readers.layouts.wide_columns", "data.readers.layouts.jester"],
    "data.readers.layout": ["data.readers.layouts.detection"],
    "data.split": ["data.splitting"],
    "data.writer": ["data.shards.writer"],
    "environment": ["core.environment"],
    "errors": ["core.errors"],
    "files": ["core.files"],
    "ids": ["core.ids"],
    "model.checks": ["core.checks"],
    "model.comparison": ["metrics.bootstrap"],
    "model.correction": ["model.corrections.neighbours"],
    "model.habits": ["model.user_statistics"],
    "model.explaining": ["model.ranking.similar"],
    "model.kernels.habits": ["model.kernels.moments"],
    "model.kernels.pricing": ["model.kernels.scoring"],
    "model.learned": ["model.corrections.learned"],
    "model.network": ["model.corrections.network"],
    "model.predictor": ["model.predictors.rating"],
    "model.queries": ["model.estimator.queries"],
    "model.ranking.mix": ["model.ranking.second_stage"],
    "model.recommending": ["model.ranking.top_items"],
    "model.rows": ["core.rows"],
    "model.threads": ["core.threads"],
    "sweep.dataset": ["evaluation.dataset"],
    "sweep.assessment": ["sweep.worker.scoring"],
    "sweep.conclusion": ["sweep.results.summary"],
    "sweep.contest": ["sweep.scheduler"],
    "sweep.driver": ["sweep.coordinator"],
    "sweep.grid": ["sweep.samplers.grid", "sweep.trial"],
    "sweep.legs": ["sweep.worker.segments"],
    "sweep.record": ["sweep.trial"],
    "sweep.runner": ["sweep.api"],
    "sweep.runs": ["sweep.results.mlflow_runs"],
    "sweep.runtime": ["sweep.ray_tune.connection"],
    "sweep.spec_text": ["sweep.spec.text"],
    "sweep.stopping": ["sweep.pruning"],
    "sweep.trainable": ["sweep.ray_tune.trainable"],
    "tracking.outbox": ["tracking.upload_queue"],
    "tracking.scoring": ["serving.app", "serving.invocations"],
    "workspace": ["tracking.workspace"],
}
MODULES |= {"serving.invocations": ["serving.routes.invocations"]}
RENAMED = {
    "Assessment": "Scores",
    "Assessor": "Scorer",
    "Checkpoint": "ScoringPoint",
    "Contest": "Scheduler",
    "FINISHED": "TRAINED",
    "Leg": "Segment",
    "LegRunner": "SegmentRunner",
    "checkpoints": "scoring_points",
    "Habits": "UserStatistics",
    "Mix": "SecondStage",
    "Shape": "RatingsSummary",
    "Outbox": "UploadQueue",
    "Predictor": "RatingPredictor",
    "cheapest": "best_correction",
    "price": "score_corrections",
}


def find_moved(old_module: str, homes: Sequence[str], name: str) -> Any:
    if not name.startswith("__"):
        for home in homes:
            module = import_module(f"osdl.{home}")
            if hasattr(module, current := RENAMED.get(name, name)):
                return getattr(module, current)
    raise AttributeError(f"module {old_module!r} has no attribute {name!r}")


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith("osdl.") and name.removeprefix("osdl.") in MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        homes = MODULES[module.__name__.removeprefix("osdl.")]
        vars(module)["__getattr__"] = lambda name: find_moved(module.__name__, homes, name)


def keep_old_paths() -> None:
    sys.meta_path.append(_MovedModules())
