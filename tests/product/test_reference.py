"""The reference pages are current, and leave nothing out."""

import importlib.util
import inspect
import re
from pathlib import Path

import pytest

import osdl

ROOT = Path(__file__).parents[2]
_spec = importlib.util.spec_from_file_location("make_reference", ROOT / "scripts" / "make_reference.py")
make_reference = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(make_reference)
ITEMS = dict(make_reference.public_items())


def missing(names, text):
    return sorted(set(names) - set(re.findall(r"\w+", text)))


def test_the_pages_are_current():
    stale = [path.name for path, text in make_reference.pages().items() if path.read_text(encoding="utf-8") != text]
    assert not stale, "Run: python scripts/make_reference.py"


@pytest.mark.parametrize("name", ITEMS)
def test_every_argument_is_described(name):
    item = ITEMS[name]
    assert item.__doc__
    if make_reference.takes_arguments(item):
        described = re.findall(r"\w+", " ".join(make_reference.described_arguments(item)))
        assert set(make_reference.signature(item).parameters) <= set(described)


@pytest.mark.parametrize("name", make_reference.commands())
def test_every_option_is_described(name):
    command = make_reference.commands()[name]
    described = {each.name: re.sub(r"\[default.*", "", each.help or "") for each in command.params}
    assert command.help and [name for name, text in described.items() if not text] == []


def test_every_key_of_a_result_is_described(model, parts, reference):
    test = parts[2].head(200)
    evaluation = osdl.evaluate(model, test)
    results = {
        "OSDL.predict_interval": model.predict_interval(test),
        "OSDL.recommend": model.recommend(1),
        "OSDL.explain": model.explain(1, 2),
        "OSDL.similar_items": model.similar_items(1),
        "osdl.read_ratings": osdl.read_ratings(test),
        "osdl.evaluate": [*evaluation, *evaluation["baselines"]],
        "osdl.run_sweep": [*reference.result, *reference.result["best"]],
    }
    found = {name: missing(keys, inspect.getdoc(ITEMS[name])) for name, keys in results.items()}
    assert {name: keys for name, keys in found.items() if keys} == {}


def test_every_environment_variable_is_described_and_in_use():
    source = "\n".join(path.read_text(encoding="utf-8") for path in ROOT.glob("osdl/**/*.py"))
    read = {*re.findall(r'(?:environ\.get\(|getenv\()"(\w+)"', source), *re.findall(r'"(OSDL_[A-Z_]+)"', source)}
    assert "OSDL_WORKSPACE" in read and sorted(read - set(make_reference.ENVIRONMENT)) == []
    assert missing(make_reference.ENVIRONMENT, source) == ["NUMBA_CACHE_DIR"]  # which Numba reads for us
