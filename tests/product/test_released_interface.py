"""Programs and commands that were written against a release keep working."""

import inspect
import json
from pathlib import Path

import pytest
from typer.main import get_command

import osdl
from osdl.cli.main import app

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures" / "released-interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_released_command_keeps_its_flags_and_arguments(name):
    parameters, released = get_command(app).commands[name].params, RELEASED["commands"][name]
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


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_a_released_function_takes_its_arguments_in_the_same_places(name):
    function, released = osdl, RELEASED["functions"][name]
    for part in name.split("."):
        function = getattr(function, part)
    signature = inspect.signature(function)
    assert list(signature.parameters)[: len(released["positional"])] == released["positional"]
    signature.bind(*released["positional"], **dict.fromkeys(released["keywords"]))
    signature.bind(*released["positional"][: released["required"]])
