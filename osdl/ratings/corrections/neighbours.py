"""The paper's neighbour corrections, and scoring a grid of them without retraining."""

from dataclasses import dataclass

import numpy as np

from osdl.core.errors import DivergedError
from osdl.metrics.rating import Errors
from osdl.ratings.baseline import Baseline
from osdl.ratings.corrections.terms import Terms, Weighting
from osdl.ratings.dictionary import Dictionary
from osdl.ratings.kernels.neighbours import SMALLEST_DISTANCE
from osdl.ratings.kernels.scoring import clipped_errors, normal_equations
from osdl.ratings.settings import CorrectionGrid

# Reweighted least squares converges slowly, so its steps are stretched. Any factor below 2 still lowers the error.
REWEIGHTING_STEPS, REWEIGHTING_STRETCH = 24, 1.8


@dataclass(frozen=True)
class Correction:
    """A neighbour correction: γ0 · estimate + γ1 · the user's mean residual, weighted by item similarity^β."""

    scheme: str = "none"
    beta: float = 0.0
    gamma0: float = 1.0
    gamma1: float = 0.0

    @property
    def weightings(self) -> list[Weighting]:
        return [] if self.scheme == "none" else [(self.scheme[:2], self.beta)]

    def _neighbours(self, terms: Terms) -> np.ndarray:
        # With no correction γ1 is 0, so any finite column will do.
        return terms.neighbours[self.weightings[0]] if self.weightings else terms.estimate

    def apply(self, terms: Terms) -> np.ndarray:
        """Predictions, not yet clipped."""
        return terms.offset + self.gamma0 * terms.estimate + self.gamma1 * self._neighbours(terms)

    def weights(self, dictionary: Dictionary, rated: np.ndarray, item: int) -> np.ndarray:
        """Each rated item's share in the neighbours' mean for `item`."""
        directions, norms = dictionary.directions
        cosines, lengths = directions[rated].astype(float) @ directions[item], norms[rated].astype(float)
        usable = (rated != item) & (lengths > 0) & (norms[item] > 0)
        if self.scheme.startswith("S1"):
            usable &= cosines > 0
            similarity = cosines[usable]
        else:
            gaps = (lengths[usable] - norms[item]) ** 2 / (lengths[usable] * norms[item])
            similarity = 1 / np.maximum(gaps + 2 * (1 - cosines[usable]), SMALLEST_DISTANCE)
        weights = np.zeros(len(rated))
        if self.weightings and usable.any():
            weights[usable] = (similarity / similarity.max()) ** self.beta
            weights /= weights.sum()
        return weights

    def errors(self, terms: Terms, truth: np.ndarray, baseline: Baseline) -> Errors:
        """The RMSE and MAE of the clipped predictions, which are what users get."""
        columns = (terms.offset, terms.estimate, self._neighbours(terms), truth)
        squared, absolute = clipped_errors(*columns, self.gamma0, self.gamma1, baseline.low, baseline.high)
        return Errors((squared / len(truth)) ** 0.5, absolute / len(truth))


def weightings_of(grid: CorrectionGrid) -> list[Weighting]:
    similarities = sorted({scheme[:2] for scheme in grid.fixed_form_schemes if scheme != "none"})
    return [(similarity, beta) for similarity in similarities for beta in grid.betas]


def _fit_gamma(
    estimate: np.ndarray,
    neighbours: np.ndarray,
    residuals: np.ndarray,
    free_gamma0: bool,
    metric: str,
    unit: float,
) -> tuple[float, float]:
    """The (γ0, γ1) with the least error: by least squares, which is iteratively reweighted for MAE."""
    gamma0, gamma1 = 1.0, 0.0
    for step in range(1 + REWEIGHTING_STEPS * (metric == "mae")):
        ee, en, nn, el, nl = normal_equations(estimate, neighbours, residuals, gamma0, gamma1, step and 0.01 * unit)
        # A trace of ridge leaves γ at (1, 0) where a term is empty, or the two are the same.
        trace = 1e-12 * len(residuals) * unit ** (1 if step else 2)
        ee, nn = ee * (1 + 1e-6) + trace, nn * (1 + 1e-6) + trace
        if free_gamma0:
            determinant = ee * nn - en * en
            goal0, goal1 = 1 + (el * nn - nl * en) / determinant, (nl * ee - el * en) / determinant
        else:
            goal0, goal1 = 1.0, nl / nn
        stretch = REWEIGHTING_STRETCH if step else 1
        gamma0, gamma1 = gamma0 + stretch * (goal0 - gamma0), gamma1 + stretch * (goal1 - gamma1)
    return gamma0, gamma1


def score_corrections(
    grid: CorrectionGrid, terms: Terms, truth: np.ndarray, baseline: Baseline
) -> dict[Correction, Errors]:
    """Every correction of the grid, with its errors on these validation ratings."""
    if not np.isfinite(terms.estimate).all():
        raise DivergedError("The predictions are not finite. Try another kappa, or rescale the ratings.")
    residuals = truth - terms.offset - terms.estimate
    corrections = []
    for scheme in grid.fixed_form_schemes:
        if scheme == "none":
            corrections.append(Correction())
            continue
        for beta in grid.betas:
            neighbours = terms.neighbours[scheme[:2], beta]
            gammas = grid.gammas(scheme) or [
                _fit_gamma(terms.estimate, neighbours, residuals, scheme.endswith("_0"), grid.metric, baseline.unit)
            ]
            corrections += [Correction(scheme, beta, *gamma) for gamma in gammas]
    if not all(np.isfinite(c.gamma0 + c.gamma1) for c in corrections):
        raise DivergedError("The corrections are not finite. Try another kappa, or rescale the ratings.")
    return {correction: correction.errors(terms, truth, baseline) for correction in corrections}


def best_correction(scored: dict[Correction, Errors], metric: str) -> Correction:
    return min(scored, key=lambda correction: getattr(scored[correction], metric))
