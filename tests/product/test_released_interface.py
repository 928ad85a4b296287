"""Programs and commands that were written against a release keep working."""

import inspect
import json
from pathlib import Path

import pytest
from released import keys_of, plain_defaults, resolve, routes_of
from typer.main import get_command

import osdl
from osdl.cli.main import app
from osdl.tracking.pyfunc import PARAMETERS
from osdl.tracking.scoring import scoring_app

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIRST, SECOND = (json.loads((FIXTURES / f"released-interface{end}.json").read_text()) for end in ("", "-2"))


def pins_of(section):
    return [
        pytest.param(name, pin, id=f"{name} of release {number}")
        for number, release in enumerate((FIRST, SECOND), 1)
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


def test_released_classes_keep_their_attributes_and_errors_their_bases():
    for name in SECOND["attributes"]:
        resolve(name)
    for name, bases in SECOND["errors"].items():
        assert {base.__name__ for base in resolve(name).__mro__} >= set(bases), name


def test_evaluate_keeps_its_result_keys(model, parts):
    assert keys_of(osdl.evaluate(model, parts[2])) >= set(SECOND["evaluate"])


def test_the_server_keeps_its_routes_and_parameters(model):
    assert routes_of(scoring_app(model)) >= set(SECOND["routes"])
    assert {name: list(PARAMETERS[name]) for name in SECOND["request_parameters"]} == SECOND["request_parameters"]
