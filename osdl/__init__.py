"""Recommendations and predicted ratings, built on online group-structured dictionary learning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from osdl.compat.imports import keep_old_paths
from osdl.compat.moves import MODULES
from osdl.core.errors import FallbackWarning, LeakWarning, OsdlError
from osdl.core.version import __version__ as __version__

if TYPE_CHECKING:
    from osdl.batch.api import write_recommendations
    from osdl.core.tables.scale import ReadWarning
    from osdl.data.readers import ReadOptions, read_events, read_features, read_ratings
    from osdl.data.splitting import SplitOptions
    from osdl.evaluation.api import evaluate
    from osdl.fitting.api import fit
    from osdl.loading import load
    from osdl.model.estimator import OSDL, BaselineWarning, NotFittedError
    from osdl.ratings.coding import sparse_code
    from osdl.ratings.structures import Groups, Toroid, Tree
    from osdl.report.backtest import backtest
    from osdl.report.comparison import compare_sweeps
    from osdl.report.experiment import experiment
    from osdl.report.models import compare_models
    from osdl.report.page import build_report
    from osdl.report.tables import results_table
    from osdl.retraining.api import retrain
    from osdl.sweep.api import run_sweep
    from osdl.sweep.ray_tune.stepwise import trainable
    from osdl.tracking.promotions import rollback
    from osdl.tracking.winners import promote

keep_old_paths()

__all__ = [
    "OSDL",
    "BaselineWarning",
    "FallbackWarning",
    "Groups",
    "LeakWarning",
    "NotFittedError",
    "OsdlError",
    "ReadOptions",
    "ReadWarning",
    "SplitOptions",
    "Toroid",
    "Tree",
    "backtest",
    "build_report",
    "compare_models",
    "compare_sweeps",
    "evaluate",
    "experiment",
    "fit",
    "load",
    "promote",
    "read_events",
    "read_features",
    "read_ratings",
    "results_table",
    "retrain",
    "rollback",
    "run_sweep",
    "sparse_code",
    "trainable",
    "write_recommendations",
]

# Imported on first use: Numba and pandas take a second to load.
_HOMES = {
    "OSDL": "osdl.model.estimator",
    "Groups": "osdl.ratings.structures",
    "Toroid": "osdl.ratings.structures",
    "Tree": "osdl.ratings.structures",
    "backtest": "osdl.report.backtest",
    "experiment": "osdl.report.experiment",
    "build_report": "osdl.report.page",
    "results_table": "osdl.report.tables",
    "run_sweep": "osdl.sweep.api",
    "fit": "osdl.fitting.api",
    "evaluate": "osdl.evaluation.api",
    "SplitOptions": "osdl.data.splitting",
    "compare_models": "osdl.report.models",
    "compare_sweeps": "osdl.report.comparison",
    "promote": "osdl.tracking.winners",
    "retrain": "osdl.retraining.api",
    "rollback": "osdl.tracking.promotions",
    "BaselineWarning": "osdl.model.estimator",
    "NotFittedError": "osdl.model.estimator",
    "ReadWarning": "osdl.core.tables.scale",
    "ReadOptions": "osdl.data.readers",
    "load": "osdl.loading",
    "read_ratings": "osdl.data.readers",
    "sparse_code": "osdl.ratings.coding",
    "read_events": "osdl.data.readers",
    "read_features": "osdl.data.readers",
    "trainable": "osdl.sweep.ray_tune.stepwise",
    "write_recommendations": "osdl.batch.api",
}


def __getattr__(name: str) -> Any:
    if name in MODULES:
        return import_module(f"osdl.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'osdl' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
