"""Programs and commands that were written against a release keep working."""

import inspect
import json
from importlib.util import find_spec
from pathlib import Path

import pytest
from released import keys_of, plain_defaults, resolve, routes_of
from typer.main import get_command

import osdl
from osdl.cli.main import app
from osdl.data.demo import demo_log
from osdl.serving.app import scoring_app
from osdl.tracking.pyfunc import PARAMETERS

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = [json.loads((FIXTURES / f"released-interface{end}.json").read_text()) for end in ("", "-2", "-3")]
LATEST = RELEASES[-1]
# The first release's pins have only commands and functions.
since_the_second = pytest.mark.parametrize("release", RELEASES[1:], ids=["release 2", "release 3"])


def pins_of(section):
    return [
        pytest.param(name, pin, id=f"{name} of release {number}")
        for number, release in enumerate(RELEASES, 1)
        for name, pin in release[section].items()
    ]


@pytest.mark.parametrize(("name", "released"), pins_of("commands"))
def test_a_released_command_keeps_its_flags_and_arguments(name, released):
    parameters = get_command(app).commands[name].params
    options = {
        flag: each
        for each in parameters
        if each.param_type_name == "option"
        for flag in (*each.opts, *each.secondary_opts)
    }
    for flag, was in released["options"].items():
        assert options[flag].is_flag == was["is_flag"] and options[flag].multiple >= was["multiple"], flag
    assert {flag for flag, each in options.items() if each.required} <= set(released["required_options"])
    arguments = [each for each in parameters if each.param_type_name == "argument"]
    assert len(arguments) >= released["arguments"]
    assert sum(each.required for each in arguments) <= released["required_arguments"]


@pytest.mark.parametrize(("name", "released"), pins_of("functions"))
def test_a_released_function_takes_its_arguments_in_the_same_places(name, released):
    signature = inspect.signature(resolve(name))
    assert list(signature.parameters)[: len(released["positional"])] == released["positional"]
    signature.bind(*released["positional"], **dict.fromkeys(released["keywords"]))
    signature.bind(*released["positional"][: released["required"]])
    assert plain_defaults(resolve(name)).items() >= released.get("defaults", {}).items()


@since_the_second
def test_released_classes_keep_their_attributes_and_errors_their_bases(release):
    for name in release["attributes"]:
        resolve(name)
    for name, bases in release["errors"].items():
        assert {base.__name__ for base in resolve(name).__mro__} >= set(bases), name


@since_the_second
def test_evaluate_keeps_its_result_keys(release, model, parts):
    assert keys_of(osdl.evaluate(model, parts[2])) >= set(release["evaluate"])


@since_the_second
def test_the_server_keeps_its_routes_and_parameters(release, model):
    assert routes_of(scoring_app(model)) >= set(release["routes"])
    assert {name: list(PARAMETERS[name]) for name in release["request_parameters"]} == release["request_parameters"]


def test_evaluate_keeps_its_result_keys_for_events():
    log = demo_log()
    assert keys_of(osdl.evaluate(osdl.fit(log[:-300]), log[-300:])) >= set(LATEST["evaluate_events"])


@pytest.mark.parametrize("name", LATEST["run_modules"])
def test_a_module_that_the_docs_ran_with_python_m_still_has_code_to_run(name):
    spec = find_spec(name)
    if spec.submodule_search_locations is not None:
        spec = find_spec(f"{name}.__main__")
    assert spec.loader.get_code(spec.name).co_names
