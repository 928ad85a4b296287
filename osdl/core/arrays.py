"""Named arrays in groups, as a model file holds them: `group.name`."""

from collections.abc import Mapping
from typing import Any

# The values are arrays. They are typed loosely because they are often spread into keyword arguments.
Arrays = dict[str, Any]


def grouped(group: str, arrays: Mapping[str, Any]) -> Arrays:
    return {f"{group}.{name}": array for name, array in arrays.items()}


def members(group: str, arrays: Mapping[str, Any]) -> Arrays:
    return {name.removeprefix(f"{group}."): arrays[name] for name in arrays if name.startswith(f"{group}.")}
