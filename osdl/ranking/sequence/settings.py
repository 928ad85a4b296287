"""The sequence model's hyperparameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from math import isqrt
from typing import Any

import numpy as np

from osdl.core.checks import choice, number, whole_number
from osdl.ratings.structures import MAX_ATOMS, Toroid, Tree

NO_STRUCTURE = "none"
INSTALL_PYTORCH = "Install it with osdl's extra `sequence`: pip install '.[sequence]' in a checkout."

# A setting comes after those that can make it meaningless.
CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "width": partial(whole_number, low=4, high=MAX_ATOMS),
    "layers": partial(whole_number, low=1, high=8),
    "dropout": partial(number, at_least=0, below=1),
    "rate": partial(number, above=0, below=1),
    "weight_decay": partial(number, at_least=0),
    "negatives": partial(whole_number, low=1, high=16_384),
    "epochs": partial(whole_number, low=1, high=1000),
    "structure": lambda name, value: choice(name, value, (NO_STRUCTURE, Toroid.kind, Tree.kind)),
    "kappa": partial(number, at_least=0),
}


def has_pytorch() -> bool:
    return find_spec("torch") is not None


@dataclass(frozen=True, kw_only=True)
class SequenceSettings:
    """The hyperparameters, whose names are also the keys under `sequence` in a sweep's spec.

    Attributes:
        width: the number of atoms in the dictionary, and so the length of a code.
        layers: how many running means, each with a feed-forward layer, lie between the items and the code.
        dropout: the share of each layer's output that training leaves out.
        rate, weight_decay: those of AdamW.
        negatives: how many items each step samples as negatives for its softmax.
        epochs: how often training goes over the log.
        structure, kappa: the paper's groups of atoms, and the weight of their penalty on the codes.
    """

    width: int = 64
    layers: int = 2
    dropout: float = 0.2
    rate: float = 0.004
    weight_decay: float = 0.1
    negatives: int = 256
    epochs: int = 18
    structure: str = NO_STRUCTURE
    kappa: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        for name, check in CHECKS.items():
            object.__setattr__(self, name, check(name, getattr(self, name)))
        if self.structure == NO_STRUCTURE:  # so that trials which differ only in an unused kappa are one
            object.__setattr__(self, "kappa", 0.0)

    @property
    def params(self) -> dict[str, Any]:
        """As MLflow and Tune show them."""
        return vars(self).copy()

    def to_dict(self) -> dict[str, Any]:
        return {"sequence": self.params}

    def groups(self) -> np.ndarray:
        """The weights, as groups × atoms, of the largest `structure` that fits. Each atom left over is a group."""
        is_tree = self.structure == Tree.kind
        own = (Tree((self.width + 1).bit_length() - 1) if is_tree else Toroid(isqrt(self.width), 1)).weight_matrix()
        groups = np.eye(self.width, dtype=np.float32)
        groups[: len(own), : len(own)] = own
        return groups
