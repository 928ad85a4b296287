"""The public estimator."""

import os
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from osdl.core.checks import number
from osdl.core.errors import OsdlError
from osdl.core.files import atomic_file
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.model import fitting
from osdl.model.estimator.lists import Lists
from osdl.model.estimator.queries import Pairs
from osdl.model.frames import Entries
from osdl.model.settings import CorrectionGrid, Settings
from osdl.model.state import State
from osdl.model.storage import write_state
from osdl.model.structures import Structure, Toroid
from osdl.model.terms import CodedUsers


class OSDL(Lists):
    """Predicts ratings from a group-structured dictionary that is learned online.

    Args:
        structure: a `Toroid`, `Tree` or `Groups`. By default, the paper's 10 × 10 toroid of radius 4.
        kappa: the weight of the structured penalty.
        rho: the forgetting factor. At 0, all mini-batches count alike.
        batch_size: users in a mini-batch, the paper's R.
        eta: the penalty's exponent, between 0 and 2.
        centering: "none", "item" (item means) or "bias" (item and user effects).
        correction: "none", "S1", "S2", "S1_0", "S2_0" or "learned", or a list to choose from.
        beta: the similarity's exponent, or a list to choose from. By default, the paper's 19.
        gamma: "fit", a pair (γ0, γ1), or {"gamma0": [...], "gamma1": [...]} to choose from.
        metric: "rmse" or "mae", by which those choices are made.
        ridge: above 0, a prior on codes and item rows that takes the place of the unit ball. For long tails.
        passes: how often training visits each user.
        scale: (low, high), within which predictions stay. By default, that of the training ratings.
    """

    trainer = "online"  # for a model that an earlier release pickled

    def __init__(
        self,
        structure: Structure | None = None,
        kappa: float = 2**-10,
        rho: float = 1 / 32,
        batch_size: int = 8,
        eta: float = 0.5,
        centering: str = "none",
        correction: str | Sequence[str] | None = "S1_0",
        seed: int = 0,
        *,
        beta: float | Sequence[float] | None = None,
        gamma: Any = "fit",
        metric: str = "rmse",
        ridge: float = 0.0,
        passes: int = 1,
        scale: tuple[float, float] | None = None,
        trainer: str = "online",
    ) -> None:
        self.structure = Toroid() if structure is None else structure
        self.kappa, self.rho, self.batch_size, self.eta = kappa, rho, batch_size, eta
        self.centering, self.ridge, self.passes, self.seed = centering, ridge, passes, seed
        self.correction, self.beta, self.gamma, self.metric, self.scale = (
            correction,
            beta,
            gamma,
            metric,
            scale,
        )
        self.trainer = trainer
        self._state = None
        self._checked()

    def _checked(self) -> tuple[Settings, CorrectionGrid, fitting.Scale]:
        settings = Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})
        grid = CorrectionGrid.of(self.correction, self.beta, self.gamma, self.metric)
        if self.scale is None:
            return settings, grid, None
        if np.shape(self.scale) != (2,):
            raise OsdlError(f"scale must be a pair (low, high), not {self.scale!r}.")
        low = number("The scale's low end", self.scale[0])
        return settings, grid, (low, number("The scale's high end", self.scale[1], above=low))

    @classmethod
    def from_state(cls, state: State) -> Self:
        grid = state.grid
        model = cls(
            **vars(state.predictor.dictionary.settings),
            correction=grid.schemes[0] if len(grid.schemes) == 1 else grid.schemes,
            beta=grid.betas,
            gamma={"gamma0": grid.gamma0, "gamma1": grid.gamma1} if grid.gamma1 else "fit",
            metric=grid.metric,
            scale=state.scale,
        )
        model._state = state
        return model

    def __repr__(self) -> str:
        names = [*(field.name for field in fields(Settings)), "correction"]
        return f"OSDL({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @property
    def dictionary_(self) -> np.ndarray:
        """Items × atoms, with its rows in the order of `items_`."""
        return self.state_.predictor.dictionary.matrix.copy()

    @property
    def items_(self) -> np.ndarray:
        return self.state_.items.texts.copy()

    @property
    def users_(self) -> np.ndarray:
        return self.state_.users.texts.copy()

    @property
    def correction_(self) -> str:
        return self.state_.predictor.scheme

    @property
    def beta_(self) -> float:
        return self.state_.predictor.correction.beta

    @property
    def gamma_(self) -> tuple[float, float]:
        return self.state_.predictor.correction.gamma0, self.state_.predictor.correction.gamma1

    @property
    def scale_(self) -> tuple[float, float]:
        return self.state_.predictor.baseline.low, self.state_.predictor.baseline.high

    def fit(self, train: pd.DataFrame, validation: pd.DataFrame | None = None) -> Self:
        """Learn from a frame with user, item and rating.

        `validation` chooses the correction and calibrates the intervals. Without it, a tenth of `train` does
        both, at the cost of a second training.
        """
        settings, grid, scale = self._checked()
        entries = Entries.of(train, "train")
        held_out = None if validation is None else Entries.of(validation, "validation")
        users, items = Ids.sorted(entries.user_ids), Ids.sorted(entries.item_ids)
        rows = entries.rows(users, items)
        if held_out is None:
            predictor = fitting.fit_without_validation(settings, grid, rows, len(items), scale)
        else:
            targets = _validation_rows(held_out, users, items)
            predictor = fitting.correct(fitting.train_predictor(settings, rows, len(items), scale), grid, rows, targets)
        self._state = State(predictor=predictor, grid=grid, scale=scale, items=items, users=users, ratings=rows)
        return self

    def partial_fit(self, more: pd.DataFrame, validation: pd.DataFrame | None = None) -> Self:
        """Go on learning from new users, ratings and items. A new rating replaces an old one of the same pair.

        The correction and the intervals stay as they are, unless `validation` is given.
        """
        if self._state is None:
            return self.fit(more, validation)
        entries = Entries.of(more, "more", allow_empty=True)
        state = self._state.updated(entries) if len(entries.values) else self._state
        if validation is not None:
            targets = _validation_rows(Entries.of(validation, "validation"), state.users, state.items)
            state = replace(state, predictor=fitting.correct(state.predictor, state.grid, state.ratings, targets))
        self._state = state
        return self

    def predict(self, pairs: pd.DataFrame, history: pd.DataFrame | None = None) -> np.ndarray:
        """A rating for each row of a frame with user and item.

        A user who appears in `history` is predicted from those ratings alone. A row with an unknown user or
        item gets a baseline prediction, with a `FallbackWarning`.
        """
        query = Pairs.of(self.state_, pairs, history)
        query.warn_of_fallbacks()
        return query.in_row_order(self.state_.predictor.predict(query.history, query.targets))

    def fallbacks(self, pairs: pd.DataFrame, history: pd.DataFrame | None = None) -> np.ndarray:
        """True for each row that gets a baseline prediction."""
        return Pairs.of(self.state_, pairs, history).fallbacks()

    def predict_interval(
        self, pairs: pd.DataFrame, level: float = 0.9, history: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """A frame with prediction, lower and upper, which hold the rating with a probability of `level`."""
        level = number("level", level, above=0, below=1)
        predictor = self.state_.predictor
        baseline, intervals = predictor.baseline, predictor.intervals
        if intervals is None:
            raise OsdlError("This model has no intervals. Fit it with validation=, of at least 30 ratings.")
        query = Pairs.of(self.state_, pairs, history)
        query.warn_of_fallbacks()

        def bounds(users: CodedUsers, block: slice) -> np.ndarray:
            targets = query.targets.span(block)
            middle = baseline.clip(predictor.scores(users, targets))
            half = intervals.half_widths(users.statistics, targets, middle, baseline, level)
            return baseline.clip(np.stack([middle, middle - half, middle + half], axis=1))

        table = np.concatenate([np.zeros((0, 3)), *predictor.map_users(bounds, query.history, query.targets)])
        return pd.DataFrame(query.in_row_order(table), columns=["prediction", "lower", "upper"], index=pairs.index)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, at exactly this path, which `osdl.load` opens."""
        state, target = self.state_, Path(path).expanduser()
        if target.is_dir():
            raise OsdlError(f"{target} is a folder. Give the path of a file, such as {target / 'model.npz'}.")
        target.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(target) as stream:
            write_state(state, stream)


def _validation_rows(entries: Entries, users: Ids, items: Ids) -> Rows:
    rows = entries.rows(users, items)
    if not np.any(rows.items >= 0):
        raise OsdlError(
            "No validation rating has both a user and an item that are in the training ratings. "
            "Hold out some of each user's ratings rather than whole users, and write the ids alike in both."
        )
    return rows
