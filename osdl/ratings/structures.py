"""Group structures: which atoms are switched on and off together."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from osdl.core.checks import number, whole_number
from osdl.core.errors import OsdlError

MAX_ATOMS = 1024
MAX_GROUPS = 16384


@dataclass(frozen=True)
class Structure(ABC):
    kind: ClassVar[str]

    @property
    @abstractmethod
    def atoms(self) -> int: ...

    @property
    @abstractmethod
    def label(self) -> str:
        """A short name for tables."""

    @abstractmethod
    def weight_matrix(self) -> np.ndarray:
        """Groups × atoms: the paper's d^G, positive on a group's atoms and 0 elsewhere."""

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}


@dataclass(frozen=True)
class Toroid(Structure):
    """Atoms on a square grid that wraps round, row by row. Each cell and those near it form a group.

    Args:
        side: the number of cells along each edge, so there are side² atoms.
        radius: how far a group reaches from its cell, along each axis.
    """

    side: int = 10
    radius: int = 4
    kind: ClassVar[str] = "toroid"

    def __post_init__(self) -> None:
        object.__setattr__(self, "side", whole_number("A toroid's side", self.side, 1, int(MAX_ATOMS**0.5)))
        object.__setattr__(self, "radius", whole_number("A toroid's radius", self.radius, 0))

    @property
    def atoms(self) -> int:
        return self.side**2

    @property
    def label(self) -> str:
        return f"toroid {self.side}x{self.side} r={self.radius}"

    def band(self) -> np.ndarray:
        """A side × side matrix of 0 and 1: which cells along one axis are within the radius of each other."""
        gaps = np.abs(np.subtract.outer(np.arange(self.side), np.arange(self.side)))
        return (np.minimum(gaps, self.side - gaps) <= self.radius).astype(float)

    def weight_matrix(self) -> np.ndarray:
        return np.kron(self.band(), self.band())


@dataclass(frozen=True)
class Tree(Structure):
    """Atoms on a complete binary tree, breadth first. A group is a node with its descendants.

    Args:
        levels: the tree's depth, so there are 2^levels − 1 atoms.
    """

    levels: int = 4
    kind: ClassVar[str] = "tree"

    def __post_init__(self) -> None:
        most = MAX_ATOMS.bit_length() - 1
        object.__setattr__(self, "levels", whole_number("A tree's levels", self.levels, 1, most))

    @property
    def atoms(self) -> int:
        return 2**self.levels - 1

    @property
    def label(self) -> str:
        return f"tree l={self.levels}"

    def weight_matrix(self) -> np.ndarray:
        matrix = np.eye(self.atoms)
        for node in range(self.atoms - 1, 0, -1):
            matrix[(node - 1) // 2] += matrix[node]
        return matrix


@dataclass(frozen=True, init=False)
class Groups(Structure):
    """Any groups of atoms, counted from 0, which may overlap.

    Args:
        groups: a list of groups, each a list of atoms.
        weights: an entry for each group: one number for the whole group, or one for each of its atoms. By default, 1.
    """

    groups: tuple[tuple[int, ...], ...]
    weights: tuple[tuple[float, ...], ...]
    kind: ClassVar[str] = "groups"

    def __init__(self, groups: Iterable[Iterable[int]], weights: Iterable[Any] | None = None) -> None:
        try:
            members = tuple(tuple(whole_number("An atom", a, 0, MAX_ATOMS - 1) for a in group) for group in groups)
            given = [1.0] * len(members) if weights is None else list(weights)
        except TypeError:
            raise OsdlError("Give groups as lists of atoms, such as [[0, 1], [1, 2]], and weights as a list.") from None
        whole_number("The number of groups", len(members), 1, MAX_GROUPS)
        for group in members:
            if not group or len(set(group)) < len(group):
                raise OsdlError(f"The group {list(group)} must name at least one atom, and each atom once.")
        used = {atom for group in members for atom in group}
        if unused := sorted(set(range(max(used))) - used):
            raise OsdlError(f"Atom {unused[0]} is in no group. Number the atoms from 0, and put each in a group.")
        if len(given) != len(members):
            raise OsdlError(f"There are {len(members)} groups but {len(given)} weights. Give one for each group.")
        object.__setattr__(self, "groups", members)
        object.__setattr__(self, "weights", tuple(map(_group_weights, members, given)))

    @property
    def atoms(self) -> int:
        return 1 + max(map(max, self.groups))

    @property
    def label(self) -> str:
        digest = zlib.crc32(repr((self.groups, self.weights)).encode())
        return f"{len(self.groups)} groups of {self.atoms} atoms ({digest:08x})"

    def weight_matrix(self) -> np.ndarray:
        matrix = np.zeros((len(self.groups), self.atoms))
        for row, group, weights in zip(matrix, self.groups, self.weights, strict=True):
            row[list(group)] = weights
        return matrix


def _group_weights(group: tuple[int, ...], given: Any) -> tuple[float, ...]:
    weights = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(group)
    if len(weights) != len(group):
        raise OsdlError(f"The group {list(group)} has {len(weights)} weights. Give one, or one for each atom.")
    return tuple(number("A group's weight", weight, above=0) for weight in weights)


STRUCTURES: dict[str, type[Structure]] = {cls.kind: cls for cls in (Toroid, Tree, Groups)}


def structure_from_dict(stored: dict[str, Any]) -> Structure:
    return STRUCTURES[stored["kind"]](**{key: value for key, value in stored.items() if key != "kind"})


def check_structure(value: Any) -> Structure:
    if not isinstance(value, Structure):
        raise OsdlError(f"The structure must be an osdl.Toroid, osdl.Tree or osdl.Groups, not {value!r}.")
    return value
