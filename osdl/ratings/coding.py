"""Structured sparse coding: from a user's ratings to their coefficients on the atoms."""

from functools import lru_cache
from typing import Any

import numpy as np

from osdl.core.checks import number, whole_number
from osdl.core.errors import OsdlError
from osdl.core.rows import Rows, starts_from
from osdl.core.system.threads import map_blocks
from osdl.kernels.simd import aligned_zeros, pad_rows
from osdl.ratings.kernels.coding import code_users, coding_scratch
from osdl.ratings.structures import Structure, Toroid, check_structure

ITERATIONS = 5
BLOCK_USERS = 1024


@lru_cache(maxsize=8)
def _squared_weights(structure: Structure) -> tuple[int, np.ndarray, np.ndarray]:
    weights = structure.weight_matrix()
    squares = structure.band() if isinstance(structure, Toroid) else weights**2
    return len(weights), pad_rows(squares.T), pad_rows(squares)


class Coder:
    """Finds users' codes for a fixed dictionary. It holds the penalty κΩ in the form that the kernels take."""

    def __init__(
        self, structure: Structure, kappa: float, eta: float, ridge: float = 0.0, iterations: int = ITERATIONS
    ) -> None:
        self.atoms = structure.atoms
        self.groups, by_atom, by_group = _squared_weights(structure)
        self.penalty = (self.atoms, self.groups, by_atom, by_group, kappa, eta, iterations, ridge)

    def scratch(self) -> tuple[np.ndarray, np.ndarray]:
        return coding_scratch(self.atoms, self.groups)

    def code(self, dictionary: np.ndarray, rows: Rows) -> np.ndarray:
        """The users' codes, as users × atoms. The rows are padded with zeros, as those of `dictionary` must be."""
        codes = aligned_zeros(len(rows), dictionary.shape[1])
        code_users(dictionary, rows.arrays, self.penalty, codes, self.scratch())
        return codes

    def last_ridge_weights(self, dictionary: np.ndarray, one_user: Rows) -> np.ndarray:
        """The weights 1 / (κζ) of one user's last round of reweighting. Given these, the code is linear in ratings."""
        scratch = self.scratch()
        code_users(dictionary, one_user.arrays, self.penalty, aligned_zeros(1, dictionary.shape[1]), scratch)
        return scratch[0][: self.atoms].astype(np.float64)


def sparse_code(
    D: Any,
    X: Any,
    structure: Structure,
    kappa: float = 2**-10,
    eta: float = 0.5,
    iterations: int = ITERATIONS,
) -> np.ndarray:
    """Find users' codes under a dictionary of your own, by the paper's structured sparse coding.

    Args:
        D: the dictionary, as an array of items × atoms.
        X: the ratings, as an array of users × items, with NaN where there is no rating.
        structure: a `Toroid`, `Tree` or `Groups` with as many atoms as `D`.
        kappa: the weight of the structured penalty.
        eta: the penalty's exponent, between 0 and 2.
        iterations: the rounds of reweighting.

    Returns:
        An array of users × atoms.
    """
    coder = Coder(
        check_structure(structure),
        number("kappa", kappa, above=0),
        number("eta", eta, above=0, below=2),
        iterations=whole_number("iterations", iterations, 0),
    )
    try:
        atoms, ratings = np.asarray(D, np.float32), np.asarray(X)
        ratings = ratings if ratings.dtype.kind == "f" else ratings.astype(np.float32)
    except (TypeError, ValueError):
        raise OsdlError("D and X must be dense arrays of numbers, with NaN in X where there is no rating.") from None
    if atoms.ndim != 2 or atoms.shape[1] != structure.atoms or not np.isfinite(atoms).all():
        raise OsdlError(
            f"D must be finite, and items × {structure.atoms} for this structure. Its shape is {atoms.shape}."
        )
    if ratings.ndim != 2 or ratings.shape[1] != len(atoms):
        raise OsdlError(f"X must be users × {len(atoms)}, a column for each row of D. Its shape is {ratings.shape}.")
    dictionary = pad_rows(atoms)
    codes = np.empty((len(ratings), structure.atoms), np.float32)

    def code_block(first: int) -> None:
        block = np.ascontiguousarray(ratings[first : first + BLOCK_USERS], np.float32)
        if np.isinf(block).any():
            raise OsdlError("X holds an infinite rating. Use NaN where there is no rating.")
        rated = ~np.isnan(block)
        entries = np.flatnonzero(rated)
        rows = Rows(starts_from(rated.sum(axis=1)), (entries % len(atoms)).astype(np.int32), block.take(entries))
        codes[first : first + BLOCK_USERS] = coder.code(dictionary, rows)[:, : structure.atoms]

    list(map_blocks(code_block, range(0, len(ratings), BLOCK_USERS)))
    return codes
