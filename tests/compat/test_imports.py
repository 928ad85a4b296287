"""The import paths of earlier releases keep working, wherever what they named survives."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import osdl
from osdl.compat.moves import MODULES, RENAMED

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures/released-interface-2.json").read_text())["modules"]
# Inner parts that no page named, and that no longer exist under any name.
WITHDRAWN = {
    "cli.reading": "as_flags",
    "cli.splitting": "as_flags",
    "core.moved": "find_moved",
    "core.scale": "check_ratings",
    "data.partition": "partition_by_user",
    "data.readers.times": "DAY_AND_MONTH NUMBER parse_dates",
    "data.shards.partition": "partition_by_user",
    "model.dictionary": "train",
    "model.estimator.hints": "column_names frame_for id_column",
    "model.estimator.inputs": "chosen_hints",
    "model.estimator.scales": "updated_within_scale",
    "model.fitting": "trained",
    "model.kernels.cache": "notice_through",
    "model.kernels.linear": "system_stride",
    "model.kernels.relevance": "COSINE_SHRINKAGE pick_shortlists",
    "model.ranking.features": "FEATURES PREDICTION RELEVANCE features_of log_relevance",
    "model.ranking.head": "FEWEST_RATINGS MOST_ITEMS head_items",
    "model.ranking.links": "MOST_NEIGHBOURS",
    "model.ranking.relevance": "MOST_FITTED_RATINGS Shortlists",
    "model.ranking.similar": "nearest_items",
    "sweep.api": "check_name",
    "sweep.isolation": "coordinate_apart",
    "sweep.ray_tune.cluster_state": "GROUP_PREFIX free_cpus release",
    "sweep.ray_tune.connection": "would_listen_on_network",
    "sweep.ray_tune.dispatcher": "Dispatcher IDLE_SECONDS OutOfMemory SPARE_DEMAND Worker",
    "sweep.ray_tune.trainable": "Arrival LARGEST_SENT_CHECKPOINT Payload",
    "sweep.ray_tune.tuner": "JobScheduler WorkerSearcher run_stages share",
    "sweep.runner": "check_name",
    "sweep.stages": "Stages",
    "sweep.trainable": "Parcel",
    "tracking.experiment": "differences refuse_changes",
    "tracking.updates": "register_update",
}


def lost_names(path):
    try:
        module = import_module(path)
    except ModuleNotFoundError:
        return set(RELEASED[path]) or {path}
    return {name for name in RELEASED[path] if not hasattr(module, name)}


@pytest.mark.parametrize("path", RELEASED)
def test_no_released_module_or_name_is_lost(path):
    """For a module or a name that has moved, add a line to `compat/moves.py`."""
    assert lost_names(path) == set(WITHDRAWN.get(path.removeprefix("osdl."), "").split())


def test_every_line_of_the_tables_leads_somewhere():
    homes = [import_module(f"osdl.{home}") for each in MODULES.values() for home in each.split()]
    homes += [import_module(f"osdl.{old}") for old in MODULES]
    names = {name for path, module in sys.modules.items() if path.startswith("osdl.") for name in vars(module)}
    assert {each.partition(".")[0] for new in RENAMED.values() for each in new.split()} <= names


def test_an_old_path_gives_the_same_object():
    from osdl.core.events import kind_weights
    from osdl.core.threads import map_blocks
    from osdl.data.shards import write_shards
    from osdl.model.facts.facts import Facts
    from osdl.model.predictor import Predictor
    from osdl.model.ranking.signals.dictionary import Dictionary
    from osdl.model.structures import Toroid
    from osdl.model.trainers.variational.trainer import VariationalTrainer

    found = kind_weights, map_blocks, write_shards, Facts, Predictor, Dictionary, VariationalTrainer
    assert [f"{each.__module__}.{each.__name__}" for each in found] == [
        "osdl.core.tables.event_weights.kind_weights",
        "osdl.core.system.threads.map_blocks",
        "osdl.data.ingest.write_shards",
        "osdl.features.table.FeatureTable",
        "osdl.ratings.predictors.rating.RatingPredictor",
        "osdl.ranking.signals.svd.Svd",
        "osdl.ratings.trainers.variational.trainer.VariationalTrainer",
    ]
    assert Toroid is osdl.Toroid and osdl.errors.OsdlError is osdl.OsdlError
    assert set(RELEASED["osdl"]) <= set(osdl.__all__)
    with pytest.raises(ImportError):
        from osdl.files import nothing  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        import_module("osdl.model.nothing")


@pytest.mark.slow
def test_the_released_way_to_compile_the_kernels_still_runs():
    subprocess.run([sys.executable, "-m", "osdl.model.kernels"], check=True)
