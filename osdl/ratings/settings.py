"""The hyperparameters: those that train a dictionary, and those that only correct its predictions."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from osdl.core.checks import choice, number, whole_number
from osdl.core.errors import OsdlError
from osdl.ratings.registry import RESIDUAL_CORRECTIONS, TRAINERS
from osdl.ratings.structures import Structure, Toroid, check_structure, structure_from_dict

CENTERINGS = ("none", "item", "bias")
PAPER_SCHEMES = ("S1", "S2", "S1_0", "S2_0")
SCHEMES = ("none", *PAPER_SCHEMES, *RESIDUAL_CORRECTIONS)
PAPER_BETAS = tuple(round(0.2 + 0.8 * step, 1) for step in range(19))
METRICS = ("rmse", "mae")
MAX_BATCH_SIZE = 4096
MAX_BETAS = 100
MAX_GAMMAS = 2500
_ADDED_LATER = (("trainer", "online"), ("prior_ridge", 10.0))


@dataclass(frozen=True)
class Settings:
    """The hyperparameters of training a dictionary. docs/method.md matches them to the paper's symbols."""

    structure: Structure = field(default_factory=Toroid)
    kappa: float = 2**-10
    rho: float = 1 / 32
    batch_size: int = 8
    eta: float = 0.5
    centering: str = "none"
    ridge: float = 0.0
    passes: int = 1
    seed: int = 0
    trainer: str = "online"
    prior_ridge: float = 10.0

    def __post_init__(self) -> None:
        check_structure(self.structure)
        checked = {
            "kappa": number("kappa", self.kappa, above=0),
            "rho": number("rho", self.rho, at_least=0),
            "batch_size": whole_number("batch_size", self.batch_size, 1, MAX_BATCH_SIZE),
            "eta": number("eta", self.eta, above=0, below=2),
            "centering": choice("centering", self.centering, CENTERINGS),
            "ridge": number("ridge", self.ridge, at_least=0),
            "passes": whole_number("passes", self.passes, 1),
            "seed": whole_number("seed", self.seed, 0),
            "trainer": choice("trainer", self.trainer, list(TRAINERS)),
            "prior_ridge": number("prior_ridge", self.prior_ridge, above=0),
        }
        if checked["trainer"] == "ridge":
            if not checked["ridge"]:
                raise OsdlError("The ridge trainer needs a ridge above 0. Give one near the bias baseline's error.")
            checked["trainer"] = "online"  # one spelling for both: with a ridge, this is the ridge trainer
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def to_dict(self) -> dict[str, Any]:
        """Values for JSON. A trial's key is a hash of them, so fields added later are left out at their defaults."""
        stored = {**vars(self), "structure": self.structure.to_dict()}
        return {name: value for name, value in stored.items() if (name, value) not in _ADDED_LATER}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Settings":
        return cls(**{**stored, "structure": structure_from_dict(stored["structure"])})


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not values:
        raise OsdlError(f"{name} is an empty list. Give at least one value.")
    return values


@dataclass(frozen=True)
class CorrectionGrid:
    """The corrections to choose from on validation ratings. A γ of None is fitted."""

    schemes: tuple[str, ...] = PAPER_SCHEMES
    betas: tuple[float, ...] = PAPER_BETAS
    gamma0: tuple[float, ...] | None = None
    gamma1: tuple[float, ...] | None = None
    metric: str = "rmse"

    @classmethod
    def of(cls, scheme: Any, beta: Any = None, gamma: Any = "fit", metric: Any = "rmse") -> "CorrectionGrid":
        """From single values or lists. `gamma` is "fit", a pair (γ0, γ1), or a mapping of the two to values."""
        schemes = [choice("The correction scheme", name, SCHEMES) for name in _listed("scheme", scheme)]
        betas = [number("beta", value, above=0) for value in _listed("beta", PAPER_BETAS if beta is None else beta)]
        whole_number("The number of betas", len(betas), 1, MAX_BETAS)
        gamma0 = gamma1 = None
        if isinstance(gamma, tuple | list) and len(gamma) == 2:
            gamma = {"gamma0": gamma[0], "gamma1": gamma[1]}
        if isinstance(gamma, Mapping) and "gamma1" in gamma and set(gamma) <= {"gamma0", "gamma1"}:
            gamma0, gamma1 = (
                tuple(dict.fromkeys(number(name, value) for value in _listed(name, gamma.get(name, 1))))
                for name in ("gamma0", "gamma1")
            )
            whole_number("The number of gamma pairs", len(gamma0) * len(gamma1), 1, MAX_GAMMAS)
        elif gamma is not None and str(gamma).lower() != "fit":
            raise OsdlError(f"gamma must be 'fit', or like {{gamma0: [1, 1.1], gamma1: [-1]}}, not {gamma!r}.")
        metric = choice("metric", metric, METRICS)
        return cls(tuple(dict.fromkeys(schemes)), tuple(dict.fromkeys(betas)), gamma0, gamma1, metric)

    @property
    def fixed_form_schemes(self) -> tuple[str, ...]:
        """The schemes that need no training. The learned one builds on the best of them."""
        return tuple(scheme for scheme in self.schemes if scheme not in RESIDUAL_CORRECTIONS) or ("S1_0",)

    @property
    def residual_schemes(self) -> tuple[str, ...]:
        return tuple(scheme for scheme in self.schemes if scheme in RESIDUAL_CORRECTIONS)

    def gammas(self, scheme: str) -> list[tuple[float, float]] | None:
        if self.gamma0 is None or self.gamma1 is None:
            return None
        return [(g0, g1) for g0 in (self.gamma0 if scheme.endswith("_0") else [1.0]) for g1 in self.gamma1]

    @property
    def size(self) -> int:
        """How many corrections every trained dictionary is scored with."""
        return sum(
            1 if scheme == "none" else len(self.betas) * len(self.gammas(scheme) or ["fitted"])
            for scheme in self.fixed_form_schemes
        )

    @property
    def needs_validation(self) -> bool:
        return self.schemes != ("none",) and (self.size > 1 or self.gamma1 is None or bool(self.residual_schemes))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CorrectionGrid":
        fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        return cls(**fields)
