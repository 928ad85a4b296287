"""The public estimator."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from osdl.core.checks import number, warn
from osdl.core.errors import OsdlError
from osdl.core.system.files import model_destination, output_file
from osdl.core.tables.given_features import GivenFeatures
from osdl.model.estimator.arguments import Arguments
from osdl.model.estimator.attributes import Attributes
from osdl.model.estimator.audiences import Audiences
from osdl.model.estimator.base import BaselineWarning
from osdl.model.estimator.changes import Changes
from osdl.model.estimator.display import model_html
from osdl.model.estimator.lists import Lists
from osdl.model.estimator.pages import Pages
from osdl.model.fitting import with_ranker
from osdl.model.inputs.arguments import is_column
from osdl.model.inputs.frames import rating_values
from osdl.model.inputs.later import rated_frame
from osdl.model.inputs.pairs import Pairs
from osdl.model.inputs.training import TrainingInputs
from osdl.model.state import Parameters
from osdl.model.storage import write_state
from osdl.model.updates.partial_fit import partially_fitted
from osdl.ratings.corrections.terms import CodedUsers
from osdl.ratings.fitting.fits import fit_predictor

Method = TypeVar("Method", bound=Callable[..., Any])


def _also_as_scikit_learn_calls_it(method: Method) -> Method:
    """Let a method take scikit-learn's `(X, y)`. A second argument of one column is `y`, and not `validation`."""

    @wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if "X" in keywords:
            arguments = (keywords.pop("X"), *arguments)
        if len(arguments) == 2 and "y" not in keywords and (arguments[1] is None or is_column(arguments[1])):
            return method(self, arguments[0], y=arguments[1], **keywords)
        return method(self, *arguments, **keywords)

    return cast(Method, call)


class OSDL(Arguments, Attributes, Lists, Pages, Audiences, Changes):
    """Predicts ratings and recommends items, with settings of your choice. `osdl.fit` chooses them for you.

    It is also a scikit-learn regressor. A frame may come from pandas, Polars or Arrow.

    Args:
        structure: how the dictionary's atoms are grouped: a `Toroid`, `Tree` or `Groups`. By default, the paper's
            10 × 10 toroid of radius 4.
        kappa: the weight of the structured penalty. A larger one switches more groups of atoms off.
        rho: the forgetting factor. At 0, all mini-batches count alike. Above 0, later ones count more.
        batch_size: the number of users in a mini-batch, the paper's R.
        eta: the penalty's exponent, between 0 and 2.
        centering: what is subtracted from ratings first: "none", "item" (item means) or "bias" (item and user effects).
        correction: how a prediction is corrected by the user's ratings of similar items: "none", "S1", "S2", "S1_0",
            "S2_0" or "learned", or a list to choose from.
        seed: fixes every random choice, so that the same ratings and arguments give the same model.
        beta: the similarity's exponent, or a list to choose from. By default, the paper's 19 values.
        gamma: the correction's weights: "fit", a pair (γ0, γ1), or {"gamma0": [...], "gamma1": [...]} to choose from.
        metric: "rmse" or "mae", the error by which those choices are made.
        ridge: above 0, a prior on codes and item rows that takes the place of the unit ball. It suits catalogues
            with many rarely rated items.
        passes: how often training visits each user. For the variational trainer it is the number of rounds, and 1
            means as many as validation picks.
        scale: (low, high), within which predictions stay. By default, that of the training ratings. Set a wider one
            on a fitted model to let it take ratings that are far outside its own.
        trainer: "online", the paper's, or "variational", which is usually more accurate on sparse ratings.
        prior_ridge: for the variational trainer, how little its priors trust who rated what. Smaller trusts it more.
        ranking: whether `fit` also learns a ranker, so that `recommend` lists what a user is likely to choose and like.
            The items that a user rated in `validation` then stay off their list.
        id_type: the type of the ids in results: "text", "original" (as in the training frame) or "integer" (if all of
            the users' or items' ids are whole numbers). For a model that a sweep trained, "original" is "integer".
        user_column: the name of the frames' column of users. By default it is `user`, or else the only column with a
            usual name such as `userId`.
        item_column: the same for items, such as `item` or `movieId`.
        rating_column: the same for ratings, such as `rating` or `stars`.
        time_column: the same for times, which decide only which rating of a repeated pair is the latest. With
            "none", or with no such column, the last row counts.
    """

    @_also_as_scikit_learn_calls_it
    def fit(
        self,
        train: Any,
        validation: Any = None,
        *,
        y: Any = None,
        items: Any = None,
        users: Any = None,
        item_kinds: dict[str, str] | str | None = None,
        user_kinds: dict[str, str] | str | None = None,
    ) -> Self:
        """Learn from ratings, starting afresh. `fit(X, y)` works too, as in scikit-learn.

        It gives a `BaselineWarning` if the model predicts held-out ratings worse than user and item averages do.

        Args:
            train: a frame with a user, an item and a rating in each row.
            validation: another such frame, which chooses the correction and calibrates the intervals. Without it, a
                tenth of `train` does both, at the cost of a second training, unless there is nothing to choose.
            y: the ratings, if `train` holds only users and items. `train` may then be an array of two columns.
            items: item features, as in `osdl.fit`. The online trainer uses them only for items with no ratings.
            users: user features.
            item_kinds: as in `osdl.fit`.
            user_kinds: as in `osdl.fit`.

        Returns:
            The model itself.
        """
        with self._changing:
            settings, grid = self._checked()
            features = GivenFeatures(items, users, item_kinds, user_kinds)
            given = TrainingInputs.of_ratings(
                train, validation, y=y, scale=self.scale, named=self._named(), id_type=self.id_type, features=features
            )
            fit = fit_predictor(
                settings, grid, given.rows, given.validation, len(given.items), given.scale, given.side_features
            )
            state = given.state(Parameters.of_predictor(fit.predictor, grid, given.scale), hold_out=self.ranking)
            self._state = with_ranker(state, given.ranking_validation, settings.seed) if self.ranking else state
        if fit.error is not None and fit.baseline_error is not None and fit.error > fit.baseline_error:
            warn(
                f"These settings predict held-out ratings worse than user and item averages do ({grid.metric.upper()} "
                f"{fit.error:.4g} against {fit.baseline_error:.4g}). osdl.fit(ratings) chooses settings that suit "
                "the data.",
                BaselineWarning,
            )
        return self

    @_also_as_scikit_learn_calls_it
    def partial_fit(self, more: Any, validation: Any = None, *, y: Any = None, retrain: bool = True) -> Self:
        """Go on learning from new users, items, and ratings or events.

        A new rating replaces an old one of the same pair. Events add up, but one with the same time and weight as one
        that the model holds counts as sent twice.

        A small update to a large model takes a time that follows the update's size. It counts at once for its users and
        for its items' mean ratings, and joins a backlog from which the rest of the model learns at the next `refresh`.

        Several threads may call it at once. If it fails, the model stays as it was. A rating far outside the model's
        scale is refused, unless you widen the scale first with `set_params(scale=(low, high))`.

        Args:
            more: a frame like the one that the model was fitted on.
            validation: another such frame, on which the correction and the intervals are chosen again. Without it,
                they stay as they are.
            y: the ratings, if `more` holds only users and items.
            retrain: with False, the model never refits, so no call is slow. It is then *live*: each row also changes
                what is trending and what follows what, and lists heed that as far as the fit showed they should.
                `refit_due_` says when to fit again. The model stays live until it next learns.

        Returns:
            The model itself.
        """
        with self._changing:
            if self._state is None:
                return self.fit(more, validation, y=y)
            self._state = partially_fitted(self.state_, more, validation, y, retrain)
        return self

    def predict(self, pairs: Any, history: Any = None) -> np.ndarray:
        """Predict ratings. A row with an unknown user or item gets a cruder prediction, with a `FallbackWarning`.

        Args:
            pairs: a frame with a user and an item in each row, or an array of those two columns.
            history: a frame of ratings. A user who appears in it is predicted from those ratings alone.

        Returns:
            An array with a rating for each row of `pairs`.
        """
        state = self.state_
        predictor, asked = state.rating_predictor, Pairs.of(state, pairs, history)
        asked.warn_of_fallbacks()
        return asked.in_row_order(predictor.predict(asked.history, asked.targets))

    def fallbacks(self, pairs: Any, history: Any = None) -> np.ndarray:
        """Tell which predictions are cruder, because the user or the item is unknown.

        Args:
            pairs: as for `predict`.
            history: as for `predict`.

        Returns:
            An array that is True for each such row of `pairs`.
        """
        return Pairs.of(self.state_, pairs, history).fallbacks()

    def predict_interval(self, pairs: Any, level: float = 0.9, history: Any = None) -> pd.DataFrame:
        """Predict ratings, each with a range that is likely to hold the real rating.

        Args:
            pairs: as for `predict`.
            level: the share of real ratings that the ranges should hold, between 0 and 1.
            history: as for `predict`.

        Returns:
            A frame with a row for each of `pairs`, and the columns `prediction`, `lower` and `upper`.
        """
        level = number("level", level, above=0, below=1)
        state = self.state_
        predictor = state.rating_predictor
        baseline, intervals = predictor.baseline, predictor.intervals
        if intervals is None:
            raise OsdlError("This model has no intervals. Fit it with validation=, of at least 30 ratings.")
        asked = Pairs.of(state, pairs, history)
        asked.warn_of_fallbacks()

        def bounds(users: CodedUsers, block: slice) -> np.ndarray:
            targets = asked.targets.span(block)
            middle = baseline.clip(predictor.scores(users, targets))
            half = intervals.half_widths(users.statistics, targets, middle, baseline, level)
            return baseline.clip(np.stack([middle, middle - half, middle + half], axis=1))

        table = np.concatenate([np.zeros((0, 3)), *predictor.map_users(bounds, asked.history, asked.targets)])
        return pd.DataFrame(asked.in_row_order(table), columns=["prediction", "lower", "upper"], index=asked.index)

    def score(self, X: Any, y: Any = None) -> float:
        """Measure predictions as scikit-learn's regressors do. `osdl.evaluate` gives RMSE and more.

        Args:
            X: a frame with a user, an item and, unless `y` is given, a rating in each row.
            y: the real ratings.

        Returns:
            R², which is 1 for perfect predictions, and 0 for ones no better than the mean of these ratings.
        """
        self.state_.check_has_ratings()
        table = rated_frame(self.state_, X, "X", y)
        ratings = rating_values(table, "X").astype(np.float64)
        if not (rated := ~np.isnan(ratings)).any():
            raise OsdlError("X holds no ratings. Give at least one row with a user, an item and a rating.")
        predictions = self.predict(table.loc[rated, ["user", "item"]].rename(columns=self.columns_))
        error, spread = np.mean((predictions - ratings[rated]) ** 2), ratings[rated].var()
        return float(1 - error / spread) if spread else float(error == 0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `osdl.load` opens, in this release and in later ones.

        Args:
            path: where the file goes: a local path, or `s3://BUCKET/FILE`. No ending is added, and a file that is
                there is replaced only on success.
        """
        state = self.state_
        with output_file(model_destination(path)) as stream:
            write_state(state, stream)

    def _repr_html_(self) -> str:
        return model_html(self._state and self.state_, self.get_params())
