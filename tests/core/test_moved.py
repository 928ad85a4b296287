from importlib import import_module

import pytest

import osdl
from osdl.core.moved import MODULES, RENAMED


@pytest.mark.parametrize("old", MODULES)
def test_a_released_import_path_gives_the_same_objects(old):
    home = import_module(f"osdl.{MODULES[old][0]}")
    names = [name for name in vars(home) if not name.startswith("__") and name not in RENAMED]
    assert names and all(getattr(import_module(f"osdl.{old}"), name) is getattr(home, name) for name in names)


def test_renamed_and_missing_names():
    from osdl.data.shards import write_shards
    from osdl.model.predictor import Predictor

    assert Predictor.kind == "rating" and write_shards.__module__ == "osdl.data.ingest"
    assert osdl.errors.OsdlError is osdl.OsdlError
    with pytest.raises(ImportError):
        from osdl.files import nothing  # noqa: F401
