"""The import paths of both releases keep working. `tests/fixtures/make_interface.py` read them from the releases."""

import json
from importlib import import_module
from pathlib import Path

import pytest

import osdl
from osdl.compat.imports import MODULES, RENAMED

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures/released-interface-2.json").read_text())["modules"]
# Inner parts that no page named, and that went when the ranker and the sweep were rebuilt.
WITHDRAWN = {
    "osdl.ranking.kernels.candidates": "pick_shortlists",
    "osdl.ranking.features": "FEATURES PREDICTION RELEVANCE features_of log_relevance",
    "osdl.ranking.relevance": "Shortlists",
    "osdl.sweep.isolation": "coordinate_apart",
    "osdl.sweep.ray_tune.cluster_state": "GROUP_PREFIX free_cpus release",
    "osdl.sweep.ray_tune.connection": "would_listen_on_network",
    "osdl.sweep.ray_tune.dispatcher": "Dispatcher IDLE_SECONDS OutOfMemory SPARE_DEMAND Worker",
    "osdl.sweep.ray_tune.trainable": "Arrival LARGEST_SENT_CHECKPOINT Payload",
    "osdl.sweep.ray_tune.tuner": "JobScheduler WorkerSearcher run_stages share",
    "osdl.sweep.stages": "Stages",
    "osdl.sweep.trainable": "Parcel",
}


def lost_names(path):
    try:
        module = import_module(path)
    except ModuleNotFoundError:
        return set(RELEASED[path]) or {path}
    return {name for name in RELEASED[path] if not hasattr(module, name)}


@pytest.mark.parametrize("path", RELEASED)
def test_no_released_module_or_name_is_lost(path):
    """For a module that has moved, add a line to `core/moved.py`. For a name, import it where it was."""
    assert lost_names(path) == set(WITHDRAWN.get(path, "").split())


@pytest.mark.parametrize("old", MODULES)
def test_a_released_import_path_gives_the_same_objects(old):
    module, homes = import_module(f"osdl.{old}"), [import_module(f"osdl.{home}") for home in MODULES[old]]
    for name in set(RELEASED[module.__name__]) - lost_names(module.__name__):
        assert any(getattr(module, name) is getattr(home, RENAMED.get(name, name), None) for home in homes), name


def test_renamed_and_missing_names():
    from osdl.data.shards import write_shards
    from osdl.model.predictor import Predictor

    assert Predictor.kind == "rating" and write_shards.__module__ == "osdl.data.ingest"
    assert osdl.errors.OsdlError is osdl.OsdlError and set(RELEASED["osdl"]) <= set(osdl.__all__)
    with pytest.raises(ImportError):
        from osdl.files import nothing  # noqa: F401
