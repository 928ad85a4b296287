"""A model behind MLflow's pyfunc interface. MLflow imports this module by name, so nothing is pickled."""

import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import choice, warn
from osdl.core.errors import OsdlError
from osdl.core.query import OPTIONS, SCORE_WEIGHT
from osdl.core.tables.columns import PAIR, ROLES
from osdl.core.tables.feedback import CONTEXT, EVENT_ROLES
from osdl.model.estimator import OSDL
from osdl.model.inputs.frames import rating_values
from osdl.model.storage import model_file, read_state
from osdl.tracking.pyfunc_pages import PAGES, RELEVANCE, page_lists

# MLflow fills in a list for a parameter that was left out, and an empty one must mean that no item may be shown.
_EVERY_ITEM = [""]
# For each form of option, its type in a signature and its default. A signature has no mappings, so rules come as text.
_FORMS: dict[str, tuple[str, Any]] = {
    "ids": ("string", []),
    "text": ("string", ""),
    "rule": ("string", ""),
    "flag": ("boolean", False),
    "whole": ("long", 0),
    "number": ("double", 0.0),
}
PARAMETERS: dict[str, tuple[str, Any]] = {
    "top_n": _FORMS["whole"],
    "fallback": _FORMS["flag"],
    "page": _FORMS["text"],
    "score_weight": ("double", SCORE_WEIGHT),
    **{name: _FORMS[option.form] for name, option in OPTIONS.items()},
    "candidates": ("string", _EVERY_ITEM),
}
_RULES = {name: option.from_texts for name, option in OPTIONS.items() if option.from_texts}


class RatingModel:
    def __init__(self, model: OSDL) -> None:
        self.model = model

    def get_raw_model(self) -> OSDL:
        return self.model

    def predict(self, model_input: pd.DataFrame, params: dict[str, Any] | None = None) -> Any:
        """Fill in the blanks of a frame with user, item and, optionally, rating, time, weight and event.

        Args:
            model_input: Rows with a rating are their user's history, and come back as they are. For a model of
                events, so are all rows with an item, and a row with none may give the context of its user's list.
            params: With `top_n`, which a model of events needs, the answer is instead a frame of each user's best
                items. The parameters that `OSDL.recommend` has too then work as they do there. With `fallback`, the
                answer is a frame whose column `fallback` marks the rows of an unknown user or item. With `page`, which
                is "related", "similar", "rerank" or "audience", the rows' items are instead those that the lists are
                about. An audience's `candidates` and `exclude` are users.
        """
        try:
            return self.answer(model_input, self.choices(params or {}))
        except OsdlError as error:
            from mlflow.exceptions import MlflowException

            # The scoring server answers this with status 400 and the message, and anything else with a traceback.
            raise MlflowException.invalid_parameter_value(str(error)) from None

    def choices(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters that are not at their defaults, with the rules as mappings."""
        defaults = default_parameters(self.model.repeats_)
        given = {name: params[name] for name in defaults if params.get(name) is not None}
        given = {name: each.tolist() if isinstance(each, np.ndarray) else each for name, each in given.items()}
        return {
            name: _RULES[name]([each]) if name in _RULES and isinstance(each, str) else each
            for name, each in given.items()
            if each not in (defaults[name], {})
        }

    def answer(self, frame: pd.DataFrame, choices: Mapping[str, Any]) -> Any:
        """As `predict`, for what `choices` returns, and with an `OsdlError` for bad input."""
        model, choices = self.model, dict(choices)
        top_n, with_fallbacks = choices.pop("top_n", 0), choices.pop("fallback", False)
        if (page := choice("page", choices.pop("page", "recommend"), PAGES)) != "rerank" and "score_weight" in choices:
            raise OsdlError('The parameter score_weight is for page="rerank" alone. Leave it out.')
        if page != "recommend":
            if with_fallbacks:
                raise OsdlError(f'The parameter fallback does not go with page="{page}". Leave it out.')
            rows = self._by_role(frame, ("item",))
            if isinstance(frame, pd.DataFrame) and RELEVANCE in frame and RELEVANCE not in model.columns_.values():
                rows = rows.assign(**{RELEVANCE: frame[RELEVANCE].to_numpy()})
            return page_lists(model, page, rows, self.named, choices | ({"n": top_n} if top_n else {}))
        is_events = model.state_.feedback.is_events
        if is_events and not top_n:
            raise OsdlError("This model learned from events, so it has no ratings to predict. Give top_n for lists.")
        if choices and not top_n:
            raise OsdlError(f"The parameter {next(iter(choices))} shapes lists of items, so give top_n with it.")
        frame = self._by_role(frame, ("user",) if top_n else PAIR)
        is_history = np.zeros(len(frame), bool)
        if ("item" if is_events else "rating") in frame:
            is_history = frame["item"].notna().to_numpy() if is_events else ~np.isnan(rating_values(frame, "the input"))
        history = self.named(frame[is_history]) if is_history.any() else None
        if top_n:
            if "context" not in choices and len(contexts := _contexts_in(frame[~is_history])):
                choices["context"] = self.named(contexts)
            lists = model.recommend(frame["user"], top_n, history, **choices)
            if with_fallbacks:
                lists["fallback"] = model.fallbacks(self.named(lists[list(PAIR)]), history)
            return lists
        if history is not None and is_history.all():
            warn(
                "Every row has a rating, so all were taken as history and come back as they are: nothing was "
                "predicted. To predict or evaluate these rows, leave out the column of ratings."
            )
        pairs = self.named(frame if history is None else frame[~is_history])
        predictions, fallbacks = np.empty(len(frame)), np.zeros(len(frame), bool)
        predictions[~is_history] = model.predict(pairs, history)
        if history is not None:
            predictions[is_history] = pd.to_numeric(frame["rating"][is_history])
        if not with_fallbacks:
            return predictions
        fallbacks[~is_history] = model.fallbacks(pairs, history)
        return pd.DataFrame({"prediction": predictions, "fallback": fallbacks})

    def _by_role(self, frame: Any, needed: tuple[str, ...]) -> pd.DataFrame:
        """The input, whose columns may have their roles' names or those that the model was fitted with."""
        state = self.model.state_
        if isinstance(frame, pd.DataFrame) and "user" in frame and self.model.columns_["user"] not in frame:
            frame = self.named(frame)
        details = (*EVENT_ROLES, *state.schema.columns) if state.feedback.is_events else ["rating"]
        others = dict.fromkeys(["user", "item", "time", *details])
        return state.schema.frame(frame, "The input", needed, [role for role in others if role not in needed])

    def named(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With the names that the model was fitted with in place of the roles' own."""
        names = {role: name for role, name in self.model.columns_.items() if role != name and role in frame}
        if not names:
            return frame
        return frame.drop(columns=[*set(names.values()) - names.keys()], errors="ignore").rename(columns=names)


def _contexts_in(rows: pd.DataFrame) -> pd.DataFrame:
    """The users and contexts of those rows that have a context."""
    if not (roles := [role for role in rows if role.startswith(CONTEXT)]):
        return rows[:0]
    return rows.loc[rows[roles].notna().any(axis=1), ["user", *roles]]


def input_columns(hints: Mapping[str, Any], is_events: bool) -> list[str]:
    """The names under which a model with these hints takes its input. Any other column is dropped."""
    own = hints.get("columns", {}) | hints.get("named", {})
    roles = ("user", "item", "time", *EVENT_ROLES) if is_events else ROLES
    details = [role for role in own if is_events and not role.startswith(CONTEXT)]
    names = [name for name in own.values() if name != "none"]
    return list(dict.fromkeys([*roles, "timestamp", *names, *details, RELEVANCE]))


def default_parameters(repeats: bool) -> dict[str, Any]:
    """Of a model whose lists may, or may not, hold what the user has had."""
    return {name: default for name, (_, default) in PARAMETERS.items()} | {"repeats": repeats}


def _load_pyfunc(path: str) -> RatingModel:
    model = RatingModel(OSDL.from_state(read_state(model_file(Path(path)))))
    # MLflow has put the model's code first on the path. It is no longer needed, and child processes would inherit it.
    with suppress(ValueError):
        sys.path.remove(os.path.join(os.path.dirname(os.path.dirname(path)), "code"))
    return model
