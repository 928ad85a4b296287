"""The `sequence` key of a spec: the values to try for each of the sequence model's settings."""

from typing import Any

from osdl.core.errors import OsdlError
from osdl.ranking.sequence.settings import CHECKS
from osdl.sweep.spec.ranker import parse_axis
from osdl.sweep.spec.text import AUTO, listed, mapping


def parse_sequence(value: Any) -> dict[str, Any]:
    """By the names of `SequenceSettings`, and in their order."""
    given, axes = mapping(value, "sequence", CHECKS), {}
    for name, check in CHECKS.items():
        if name == "structure" and name in given:
            axes[name] = tuple(dict.fromkeys(check(name, each) for each in listed(given[name], name)))
        elif name in given:
            axes[name] = parse_axis(name, given[name], check)
    if automatic := [name for name, values in axes.items() if values == AUTO]:
        raise OsdlError(f"The sequence model's {automatic[0]} cannot be `auto`. List its values, or leave it out.")
    if ("kappa" in axes) != (set(axes.get("structure", ())) - {"none"} != set()):
        raise OsdlError("kappa weighs the penalty of a structure, `toroid` or `tree`. Give both under `sequence`.")
    return axes
